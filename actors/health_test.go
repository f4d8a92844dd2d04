package actors

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

func (f *fixture) warning(kind string) string {
	warnings := f.Status().Warnings
	if i := slices.IndexFunc(warnings, func(w *messages.Warning) bool { return w.Kind == kind }); i >= 0 {
		return warnings[i].Text
	}
	return ""
}

// wantWarning waits for it in the status, the log and the metric.
func (f *fixture) wantWarning(kind string, parts ...string) {
	f.t.Helper()
	eventually(f.t, "the warning "+kind, func() bool { return f.warning(kind) != "" })
	for _, part := range parts {
		if text := f.warning(kind); !strings.Contains(text, part) || !f.logged(part) {
			f.t.Errorf("no %q in %q, or not in the log", part, text)
		}
	}
	if f.metric("wakurouter_warnings", kind) != 1 {
		f.t.Errorf("the metric lacks %s", kind)
	}
}

func (f *fixture) wantNoWarnings() {
	f.t.Helper()
	eventually(f.t, "the warnings to end", func() bool { return len(f.Status().Warnings) == 0 })
}

func TestHealthTellsWhyMostMessagesAreRefusedForTheirTime(t *testing.T) {
	for hint, timestamp := range map[string]func(time.Time) int64{
		"look like seconds":      func(time.Time) int64 { return 1_790_000_000 },
		"look like milliseconds": func(time.Time) int64 { return 1_790_000_000_000 },
		"10m0s ahead":            func(now time.Time) int64 { return now.Add(10 * time.Minute).UnixNano() },
		"past retention-age":     func(now time.Time) int64 { return now.Add(-40 * day).UnixNano() },
	} {
		t.Run(hint, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				f := start(t, Config{Store: &listStore{}, Retention: store.Retention{Age: 30 * day}})
				refuse := func(count int) {
					for range count {
						if _, err := f.tryPublish(&messages.WakuMessage{ContentTopic: chat, Payload: []byte("x"), Timestamp: timestamp(time.Now())}); err != nil {
							t.Fatal(err)
						}
					}
					pass(2 * time.Second)
				}
				pass(2 * time.Second)
				f.publish(chat, numbered(10, 10)...)
				if refuse(10); f.warning("timestamps_refused") != "" {
					t.Error("half is not most")
				}
				refuse(1)
				f.wantWarning("timestamps_refused", "11 of the last 21", hint)
				if pass(3 * time.Minute); f.warning("timestamps_refused") != "" || !f.logged("a health warning is over") {
					t.Error("the warning has not ended")
				}
			})
		})
	}
}

type untrimmable struct{ store.Backend }

func (untrimmable) Trim(context.Context, store.Retention, time.Time) (int64, error) {
	return 0, errors.New("injected fault")
}

func TestHealthTellsOfFailingRetentionAndAFullNodeBesideACheckThatCrashes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: untrimmable{&listStore{}}, Retention: byDefault, Limits: Limits{Subscribers: 10}})
		f.Watch(func() []*messages.Warning { panic("a faulty check") })
		for i := range 8 {
			f.subscribe(fmt.Sprint(i), chat)
		}
		f.wantWarning("retention_failing", "injected fault")
		f.wantWarning("check_crashed", "a faulty check")
		if text := f.warning("subscribers_nearly_full"); text != "" {
			t.Errorf("with room for two more: %s", text)
		}
		f.subscribe("ninth", chat)
		f.wantWarning("subscribers_nearly_full", "9 subscribers", "max-subscribers")
	})
}
