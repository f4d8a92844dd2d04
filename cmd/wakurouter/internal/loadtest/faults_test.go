package loadtest

import (
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const linkFaults = "--scenario faults --fault-every 2s --away 200ms --ping 1h"

// The links of a faulty node confirm nothing, so it takes written for delivered.
func TestWhatADeadLinkSwallowsIsLost(t *testing.T) {
	t.Parallel()
	node := &faulty{}
	res := runUntil(t, &node.pushes, 500, linkFaults+node.start(t)+impatient)
	wantFailures(t, res, "pushes lost")
	if f := res.Faults; f.DeadLinks == 0 || f.Absences == 0 || f.Terminations+f.Kills > 0 || node.subscribes.Load() != 5 || node.pages.Load() > 0 {
		t.Errorf("got %+v, with %d subscribes and %d queries", f, node.subscribes.Load(), node.pages.Load())
	}
	if !slices.ContainsFunc(res.Warnings, func(w string) bool { return strings.Contains(w, "was not restarted") }) {
		t.Errorf("got the warnings %q", res.Warnings)
	}
}

func TestAFaultExcusesOneRepeatAndNoMore(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var replays atomic.Int64
	sent, links := map[string][]messages.Push{}, map[messages.Link]bool{}
	node := &faulty{push: func(_ int64, link messages.Link, push messages.Push) (send []messages.Push) {
		mu.Lock()
		defer mu.Unlock()
		earlier := sent[link.Peer()]
		if !links[link] && len(earlier) > 0 {
			send = slices.Repeat(earlier, 2)
			replays.Add(1)
		}
		sent[link.Peer()], links[link] = append(earlier, push), true
		return append(send, push)
	}}
	res := runUntil(t, &replays, 8, linkFaults+node.start(t)+impatient)
	if p := res.Pushes; p.Repeated == 0 || p.Duplicated == 0 || !slices.Contains(res.Failures, "pushes duplicated: "+count(p.Duplicated)) {
		t.Errorf("everything twice more on each new link gave %+v and %q", p, res.Failures)
	}
}

func TestOnlyWhatCameJustBeforeAFaultMayComeAgain(t *testing.T) {
	var r repeats
	for second := range 10 {
		if r.note(uint64(second), time.Duration(second)*time.Second) {
			t.Fatal("a repeat is allowed without a fault")
		}
	}
	r.fault(8 * time.Second)
	var allowed []uint64
	for _, number := range []uint64{5, 0, 2, 3, 9, 5, 4, 10} {
		if r.note(number, time.Hour) {
			allowed = append(allowed, number)
		}
	}
	if want := []uint64{5, 3, 9, 4}; !slices.Equal(allowed, want) || len(r.recent) != 8 {
		t.Errorf("got %v, want %v; %d receipts are kept", allowed, want, len(r.recent))
	}
}

func TestAPingThatGets404FailsTheRun(t *testing.T) {
	t.Parallel()
	node := &faulty{ping: func() error { return messages.Failf(messages.Code_CODE_NOT_FOUND, "who?") }}
	wantFailures(t, runUntil(t, &node.pings, 15, "--ping 100ms"+node.start(t)), "pings answered 404")
}

func TestADeadSocketTellsTheNodeNothing(t *testing.T) {
	near, node := net.Pipe()
	s := newSocket(near)
	s.die()
	_, err := s.Write([]byte("swallowed")) // a pipe would block
	must(t, err)
	must(t, s.Close())
	var swallowing sync.WaitGroup
	swallowing.Go(func() { s.swallow(t.Context()) })
	_, err = io.WriteString(node, "a push")
	must(t, err)
	must(t, node.Close())
	swallowing.Wait()
}

func TestARestartedChildKeepsItsPort(t *testing.T) {
	args := strings.Fields("serve --peer /ip4/127.0.0.1/tcp/9/ws --listen /ip4/127.0.0.1/tcp/0 --listen=/ip4/127.0.0.1/tcp/0/ws")
	got := strings.Join(withPortOf("/ip4/127.0.0.1/tcp/41/ws/p2p/id", args), " ")
	if want := "serve --peer /ip4/127.0.0.1/tcp/9/ws --listen /ip4/127.0.0.1/tcp/0 --listen=/ip4/127.0.0.1/tcp/41/ws"; got != want {
		t.Errorf("got %q", got)
	}
}
