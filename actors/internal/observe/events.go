package observe

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
)

// MaxWaitingEvents is how far the hook may fall behind.
const MaxWaitingEvents = 4096

// events calls the embedding program's hook, one event at a time. It is nil if there is no hook.
type events struct {
	hook     func(*messages.Event)
	log      *slog.Logger
	dropped  func(reason string)
	panicLog rate.Sometimes

	waiting chan *messages.Event
	// last takes what to do once those that wait have been delivered.
	last chan func()
}

func startEvents(hook func(*messages.Event), log *slog.Logger, dropped func(reason string)) *events {
	if hook == nil {
		return nil
	}
	e := &events{
		hook: hook, log: log, dropped: dropped, panicLog: rate.Sometimes{Interval: 10 * time.Second},
		waiting: make(chan *messages.Event, MaxWaitingEvents), last: make(chan func(), 1),
	}
	go e.run()
	return e
}

func (e *events) emit(event *messages.Event) {
	if e == nil {
		return
	}
	select {
	case e.waiting <- event:
	default:
		e.dropped("hook_too_slow")
	}
}

func (e *events) close(then func()) {
	if e == nil {
		then()
	} else {
		e.last <- then
	}
}

func (e *events) run() {
	for {
		select {
		case event := <-e.waiting:
			e.deliver(event)
		case then := <-e.last:
			for range len(e.waiting) {
				e.deliver(<-e.waiting)
			}
			then()
			return
		}
	}
}

// deliver keeps the hook's panic from ending the process.
func (e *events) deliver(event *messages.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			e.dropped("hook_panicked")
			e.panicLog.Do(func() {
				e.log.Error("the event hook panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			})
		}
	}()
	e.hook(event)
}
