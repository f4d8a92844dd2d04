package actors

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

const maxWaitingEvents = 4096

// observer turns what happens in the tree into metrics, log lines and events.
type observer struct {
	log    *slog.Logger
	census *census
	// These keep a fault that repeats from flooding the log. Metrics count every one.
	cutOffLog, queryLog, hookLog rate.Sometimes

	events chan *messages.Event
	// last takes what to do once the events that wait have been delivered.
	last chan func()

	messages, drops, sessions, cutOffs, restarts *prometheus.CounterVec
	pushes, stored, trimmed, queries             prometheus.Counter
	pushLatency, queryLatency                    prometheus.Histogram
}

func newObserver(t *Tree) *observer {
	metrics := promauto.With(t.config.Metrics)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return metrics.NewCounterVec(prometheus.CounterOpts{Name: "wakurouter_" + name, Help: help}, labels)
	}
	latency := func(name, help string) prometheus.Histogram {
		buckets := prometheus.ExponentialBuckets(100e-6, 2, 19)
		return metrics.NewHistogram(prometheus.HistogramOpts{Name: "wakurouter_" + name, Help: help, Buckets: buckets})
	}
	o := &observer{
		log:       t.config.Logger,
		census:    &t.census,
		cutOffLog: rate.Sometimes{First: 10, Interval: time.Second},
		queryLog:  rate.Sometimes{Interval: 10 * time.Second},
		hookLog:   rate.Sometimes{Interval: 10 * time.Second},
		last:      make(chan func(), 1),

		messages: counter("messages_total", "Messages accepted, repeats aside.", "origin"),
		drops:    counter("dropped_total", "What was refused, dropped or left out of history.", "what", "reason"),
		sessions: counter("session_events_total", "Changes in the state of sessions.", "event"),
		cutOffs:  counter("cut_off_total", "Subscribers whose link the node closed.", "reason"),
		restarts: counter("actor_restarts_total", "Actor crashes.", "kind"),
		pushes:   counter("pushes_total", "Pushes written to subscribers.").WithLabelValues(),
		stored:   counter("stored_total", "Messages added to history.").WithLabelValues(),
		trimmed:  counter("trimmed_total", "Messages that retention removed.").WithLabelValues(),
		queries:  counter("queries_total", "History queries that the store answered.").WithLabelValues(),

		pushLatency:  latency("push_latency_seconds", "Time from the fan-out until a push is written."),
		queryLatency: latency("query_latency_seconds", "Time to read a page of history."),
	}
	if t.config.Metrics != nil {
		t.config.Metrics.MustRegister(newGauges(t))
	}
	if hook := t.config.Hooks.Event; hook != nil {
		o.events = make(chan *messages.Event, maxWaitingEvents)
		go o.deliverEvents(hook)
	}
	return o
}

func (o *observer) deliverEvents(hook func(*messages.Event)) {
	for {
		select {
		case event := <-o.events:
			o.deliver(hook, event)
		case then := <-o.last:
			for range len(o.events) {
				o.deliver(hook, <-o.events)
			}
			then()
			return
		}
	}
}

// deliver keeps the hook's panic from ending the process.
func (o *observer) deliver(hook func(*messages.Event), event *messages.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			o.drops.WithLabelValues("event", "hook_panicked").Inc()
			o.hookLog.Do(func() {
				o.log.Error("the event hook panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			})
		}
	}()
	hook(event)
}

// afterEvents ends the events, and calls then once the hook has had those that wait.
func (o *observer) afterEvents(then func()) {
	if o.events == nil {
		then()
		return
	}
	o.last <- then
}

func (o *observer) emit(event *messages.Event) {
	if o.events == nil {
		return
	}
	select {
	case o.events <- event:
	default:
		o.drops.WithLabelValues("event", "hook_too_slow").Inc()
	}
}

// label turns an enum's name into a label: CODE_TOO_LARGE becomes too_large.
func label(name, prefix string) string { return strings.ToLower(strings.TrimPrefix(name, prefix)) }

func (o *observer) accepted(routed *pb.Routed) {
	if routed.Repeat {
		o.drops.WithLabelValues("publish", "repeat").Inc()
		return
	}
	o.messages.WithLabelValues(label(routed.Origin.String(), "ORIGIN_")).Inc()
	if routed.NotStored != "" && routed.NotStored != "store_off" {
		o.notStored(routed.NotStored, 1)
	}
}

func (o *observer) refused(what string, err error) {
	if err != nil {
		o.drops.WithLabelValues(what, label(messages.AsFailure(err).Code.String(), "CODE_")).Inc()
	}
}

func (o *observer) notStored(reason string, count int) {
	o.drops.WithLabelValues("store", reason).Add(float64(count))
}

func (o *observer) dropped(peer, reason string, pushes int) {
	if pushes > 0 {
		o.drops.WithLabelValues("push", reason).Add(float64(pushes))
		o.emit(&messages.Event{Kind: messages.Event_KIND_PUSHES_DROPPED, Peer: peer, Reason: reason, Count: int64(pushes)})
	}
}

func (o *observer) session(change messages.Event_Kind, peer, reason string) {
	o.sessions.WithLabelValues(label(change.String(), "KIND_SESSION_")).Inc()
	o.emit(&messages.Event{Kind: change, Peer: peer, Reason: reason})
}

func (o *observer) cutOff(peer string, reason messages.CloseReason) {
	o.cutOffs.WithLabelValues(string(reason)).Inc()
	o.cutOffLog.Do(func() { o.log.Info("cut off a subscriber", "peer", peer, "reason", string(reason)) })
}

func (o *observer) queryFailed(err error) {
	o.queryLog.Do(func() { o.log.Error("the store failed a query", "error", err) })
}

func (o *observer) restarted(k *kind, cause string, stack []byte) {
	o.census.restarted(k)
	o.restarts.WithLabelValues(k.name).Inc()
	o.log.Error("an actor crashed", "actor", k.name, "cause", cause, "stack", string(stack))
	o.emit(&messages.Event{Kind: messages.Event_KIND_ACTOR_RESTARTED, Actor: k.name, Reason: cause})
}
