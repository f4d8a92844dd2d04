package actors

import (
	"errors"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// writeElsewhere is another node's write to a shared store, of a message that no relay brings.
func (s *listStore) writeElsewhere(t *testing.T, payload string, receivedAt time.Time) {
	if _, err := s.Append(t.Context(), []*messages.Entry{messages.NewEntry(shard0, message(chat, payload), receivedAt.UnixNano())}); err != nil {
		t.Error(err)
	}
}

func TestAMessageCommittedElsewhereDuringAStartIsPushedOnce(t *testing.T) {
	const readTime = 100 * time.Millisecond
	for commitAfter := readTime / 2; commitAfter < 7*readTime; commitAfter += readTime {
		t.Run(commitAfter.String(), func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				config, history := lasting(t), &listStore{readTime: readTime}
				config.Store, config.SharedStore = history, true
				f := start(t, config)
				f.phone("phone", chat)
				pass(5 * time.Second)
				f.shutDown()
				pass(time.Minute)
				receivedAt := time.Now().Add(-time.Millisecond)
				time.AfterFunc(commitAfter, func() { history.writeElsewhere(t, "elsewhere", receivedAt) })
				back := start(t, config).comeBack("phone")
				pass(time.Minute)
				back.want(t, "elsewhere")
			})
		})
	}
}

func TestAnOutageOfASharedStoreLeavesNoSilentGap(t *testing.T) {
	for name, c := range map[string]struct {
		outage         time.Duration
		written, ended bool
	}{
		"short":                {outage: time.Minute, written: true},
		"long":                 {outage: 11 * time.Minute, written: true, ended: true},
		"long, for every node": {outage: 11 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				history := &listStore{}
				f := start(t, Config{Store: history, SharedStore: true})
				link := f.phone("phone", chat)
				pass(time.Minute)
				history.with(func(s *listStore) { s.readErr = errors.New("injected fault") })
				var want []string
				if pass(10 * time.Second); c.written {
					history.writeElsewhere(t, "elsewhere", time.Now())
					want = []string{"elsewhere"}
				}
				// In time the node forgets what it has pushed.
				for _, wait := range []time.Duration{time.Second, c.outage} {
					pass(wait)
					if _, err := f.tryPublish(&messages.WakuMessage{ContentTopic: "typing", Payload: []byte(wait.String()), Ephemeral: true}); err != nil {
						t.Fatal(err)
					}
				}
				history.with(func(s *listStore) { s.readErr = nil })
				if pass(time.Minute); c.ended {
					f.wantEnded("phone", "history_gap")
					return
				}
				link.want(t, want...)
				f.comeBack("phone")
			})
		})
	}
}
