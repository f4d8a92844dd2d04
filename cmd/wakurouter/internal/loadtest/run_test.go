package loadtest

import (
	"context"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// impatient is for tests that must wait out a loss.
const impatient = " --timeout 5s"

func TestASoundNodePasses(t *testing.T) {
	t.Parallel()
	for transport, flags := range map[string][]string{
		"tcp": {"", "--client looping --burst 4", "--filter beta1 --muxer mplex --payload 20 --ephemeral"},
		"ws":  {"--client looping --muxer mplex", "--rate 4 --duration 5s --burst 10 --payload 149KiB"},
	} {
		for _, flags := range flags {
			t.Run(transport+" "+flags, func(t *testing.T) {
				t.Parallel()
				node := &faulty{}
				node.start(t)
				res := runTest(t.Context(), t, flags+node.nodeFlag(transport))
				wantFailures(t, res)
				if p := res.Pushes; res.Publishes.Accepted != 20 || p.Owed != 100 || p.Delivered != 100 || p.Unowed != 0 || p.Latency.Count != 100 {
					t.Errorf("20 messages to 5 peers gave %+v and %+v", res.Publishes, p)
				}
			})
		}
	}
}

func TestCountsAgreeWithTheNodeOverManyTopics(t *testing.T) {
	t.Parallel()
	node := &faulty{}
	res := runTest(t.Context(), t, "--peers 12 --topics 4 --popularity skewed --warmup 500ms"+node.start(t))
	wantFailures(t, res)
	if p := res.Pushes; int64(p.Delivered) != node.pushes.Load() || p.Latency.Count >= int64(p.Delivered) || res.Publishes.Latency.Count != 20 {
		t.Errorf("the node pushed %d, a third in the warm-up, and the result is %+v", node.pushes.Load(), p)
	}
}

func TestFaultsInPushesAreCountedExactly(t *testing.T) {
	t.Parallel()
	damage := func(push messages.Push, change func(*messages.WakuMessage)) messages.Push {
		entry := proto.CloneOf(push.Entry)
		change(entry.Message)
		push.Body = transport.EncodePush(push.Dialect, entry)
		return push
	}
	for name, test := range map[string]struct {
		fault func(messages.Push) []messages.Push
		want  []string
	}{
		"lost":     {func(messages.Push) []messages.Push { return nil }, []string{"pushes lost: 4"}},
		"repeated": {func(p messages.Push) []messages.Push { return times(3, p) }, []string{"pushes duplicated: 8"}},
		"damaged": {func(p messages.Push) []messages.Push {
			return times(1, damage(p, func(m *messages.WakuMessage) { m.Payload[500]++ }))
		}, []string{"pushes lost: 4", "pushes damaged or misdirected: 4"}},
		"misdirected": {func(p messages.Push) []messages.Push {
			return []messages.Push{damage(p, func(m *messages.WakuMessage) { m.ContentTopic = "/other/1/a/proto" }), p}
		}, []string{"pushes damaged or misdirected: 4"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := &faulty{push: func(n int64, _ messages.Link, push messages.Push) []messages.Push {
				if n%24 == 1 && n < 96 {
					return test.fault(push)
				}
				return times(1, push)
			}}
			wantFailures(t, runTest(t.Context(), t, node.start(t)+impatient), test.want...)
		})
	}
}

func TestARepeatDoesNotHideALoss(t *testing.T) {
	t.Parallel()
	var first messages.Push
	node := &faulty{push: func(n int64, _ messages.Link, push messages.Push) []messages.Push {
		switch n {
		case 1:
			first = push
		case 20:
			push = first
		}
		return times(1, push)
	}}
	wantFailures(t, runTest(t.Context(), t, "--peers 1"+node.start(t)+impatient), "pushes lost: 1", "pushes duplicated: 1")
}

func TestDelayedPushesMissTheirTarget(t *testing.T) {
	t.Parallel()
	node := &faulty{push: func(n int64, _ messages.Link, push messages.Push) []messages.Push {
		if n == 98 || n == 99 {
			time.Sleep(1500 * time.Millisecond) // the fault, which outlasts the schedule
		}
		return times(1, push)
	}}
	res := runTest(t.Context(), t, "--max-p99 1s"+node.start(t))
	wantFailures(t, res, "the p99 of pushes is")
	if res.Pushes.Latency.Max < 1500 {
		t.Errorf("got %v", res.Pushes.Latency)
	}
	wantFailures(t, runTest(t.Context(), t, "--max-p99 1m"+node.nodeFlag("tcp")))
}

// A tester that waited for each answer would time one slow message here.
func TestAStallDelaysAllThatWasDueDuringIt(t *testing.T) {
	t.Parallel()
	stall := sync.OnceFunc(func() { time.Sleep(2 * time.Second) })
	node := &faulty{publish: func(int64) error { stall(); return nil }}
	res := runTest(t.Context(), t, node.start(t))
	if fastest := res.Pushes.Curve[0].Millis; fastest < 1000 || res.Pushes.Delivered != 100 {
		t.Errorf("every message was due a second before the stall ended, yet one took %v ms", fastest)
	}
}

func TestARefusedMessageIsNotOwed(t *testing.T) {
	t.Parallel()
	node := &faulty{publish: func(n int64) error {
		if n%4 == 0 {
			return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "slow down")
		}
		return nil
	}}
	res := runTest(t.Context(), t, node.start(t))
	wantFailures(t, res, "publishes refused or unanswered: 5")
	if res.Pushes.Owed != 75 || res.Refused != 5 || res.Errors[`publish: the node answered 429: "slow down"`] != 5 {
		t.Errorf("got %+v and %v", res.Pushes, res.Errors)
	}
}

// runUntil keeps the load going until a count of the node's is reached, however
// slow the machine, and leaves that interruption out of the failures.
func runUntil(t *testing.T, counted *atomic.Int64, enough int64, flags string) *result {
	t.Helper()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	go func() {
		for ctx.Err() == nil && counted.Load() < enough {
			sleep(ctx, 10*time.Millisecond)
		}
		interrupt()
	}()
	res := runTest(ctx, t, "--duration 2m "+flags)
	if counted.Load() < enough {
		t.Fatalf("the count reached only %d of %d: %q", counted.Load(), enough, res.Failures)
	}
	res.Failures = res.Failures[1:]
	return res
}

func TestChurningPeersAreOwedOnlyTheirStay(t *testing.T) {
	t.Parallel()
	node := &faulty{}
	res := runUntil(t, &node.subscribes, 30, "--churning 5 --stay 200ms"+node.start(t))
	wantFailures(t, res)
	if int64(res.Peers.Rejoins) != node.subscribes.Load()-5 || res.Pushes.Owed == 0 {
		t.Errorf("got %+v and %+v", res.Peers, res.Pushes)
	}
}

func TestALossAfterRejoiningIsCaught(t *testing.T) {
	t.Parallel()
	var rejoined sync.Map
	var dropped atomic.Int64
	node := &faulty{
		subscribe: func(n int64, link messages.Link) error {
			if n > 5 {
				rejoined.Store(link, true)
			}
			return nil
		},
		push: func(_ int64, link messages.Link, push messages.Push) []messages.Push {
			if _, late := rejoined.Load(link); late {
				dropped.Add(1)
				return nil
			}
			return times(1, push)
		},
	}
	wantFailures(t, runUntil(t, &dropped, 200, "--churning 5 --stay 500ms"+node.start(t)+impatient), "pushes lost")
}

func TestPeersPing(t *testing.T) {
	t.Parallel()
	node := &faulty{}
	wantFailures(t, runUntil(t, &node.pings, 15, "--ping 100ms"+node.start(t)))
}

func TestStalledPeers(t *testing.T) {
	t.Parallel()
	t.Run("catch up, and are not timed", func(t *testing.T) {
		t.Parallel()
		res := runTest(t.Context(), t, "--stalled 2 --client looping --payload 32KiB"+(&faulty{}).start(t))
		wantFailures(t, res)
		if res.Pushes.Delivered != 100 || res.Pushes.Latency.Count != 60 {
			t.Errorf("got %+v", res.Pushes)
		}
	})
	t.Run("stall again", func(t *testing.T) {
		t.Parallel()
		node := &faulty{}
		wantFailures(t, runUntil(t, &node.subscribes, 10, "--stalled 2 --stall-for 200ms"+node.start(t)))
	})
	t.Run("may not be dropped in silence", func(t *testing.T) {
		t.Parallel()
		node := &faulty{push: func(n int64, _ messages.Link, push messages.Push) []messages.Push { return times(int(n%2), push) }}
		wantFailures(t, runTest(t.Context(), t, "--peers 1 --stalled 1"+node.start(t)+impatient), "pushes lost: 10")
	})
}

func TestOnlyAStalledPeerMayBeCutOff(t *testing.T) {
	t.Parallel()
	cutter := func() *faulty {
		return &faulty{push: func(_ int64, link messages.Link, _ messages.Push) []messages.Push {
			link.Close(messages.CloseSlowConsumer)
			return nil
		}}
	}
	res := runTest(t.Context(), t, "--peers 1 --stalled 1"+cutter().start(t))
	wantFailures(t, res)
	if res.Peers.CutOff != 1 || res.Pushes.Forfeited != 20 {
		t.Errorf("got %+v and %+v", res.Peers, res.Pushes)
	}
	wantFailures(t, runTest(t.Context(), t, "--peers 1"+cutter().start(t)), "pushes lost: 20", "peers disconnected while reading: 1")
}

func TestHistoryIsChecked(t *testing.T) {
	t.Parallel()
	const queries = "--scenario history --peers 0 --queries 10 --page-size 8 "
	for name, test := range map[string]struct {
		flags string
		fault func(*messages.Page)
		want  []string
	}{
		"v3":       {"--history-age 1h", func(*messages.Page) {}, nil},
		"beta4":    {"--dialect beta4", func(*messages.Page) {}, nil},
		"beta3":    {"--dialect beta3", func(*messages.Page) {}, nil},
		"missing":  {"", func(p *messages.Page) { p.Entries = p.Entries[2:] }, []string{"messages missing from history: 2"}},
		"repeated": {"", func(p *messages.Page) { p.Entries = append(p.Entries, p.Entries[0]) }, []string{"wrong messages in history: 1"}},
		"slow":     {"--max-p99 100ms", func(*messages.Page) { time.Sleep(200 * time.Millisecond) }, []string{"the p99 of queries is"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := &faulty{page: func(n int64, page *messages.Page) {
				if n == 3 {
					test.fault(page)
				}
			}}
			res := runTest(t.Context(), t, queries+test.flags+node.start(t))
			wantFailures(t, res, test.want...)
			if res.Queries.Answered != 10 || node.pages.Load() != 10 {
				t.Errorf("10 queries took %d requests, and gave %+v", node.pages.Load(), res.Queries)
			}
		})
	}
}

func TestARunThatIsCutShortFails(t *testing.T) {
	t.Parallel()
	t.Run("by an interrupt, without blaming the node", func(t *testing.T) {
		t.Parallel()
		ctx, interrupt := context.WithCancel(t.Context())
		node := &faulty{publish: func(int64) error { interrupt(); return nil }}
		res := runTest(ctx, t, "--duration 1h --churning 1 --stalled 1"+node.start(t))
		wantFailures(t, res, "the run was cut short")
		if res.Pushes.Delivered == 0 {
			t.Errorf("got %+v", res.Pushes)
		}
	})
	t.Run("by the node's end", func(t *testing.T) {
		t.Parallel()
		node := &faulty{}
		var ending atomic.Bool
		node.publish = func(int64) error {
			if !ending.Swap(true) {
				go func() { _ = node.server.Close() }()
			}
			return nil
		}
		if res := runTest(t.Context(), t, "--duration 1h"+node.start(t)); res.Passed || !strings.Contains(res.Failures[0], "the node went away") {
			t.Errorf("got %q", res.Failures)
		}
	})
}

func TestALoadThatCannotBeginSaysWhy(t *testing.T) {
	t.Parallel()
	full := messages.Failf(messages.Code_CODE_UNAVAILABLE, "full")
	node := &faulty{
		publish: func(int64) error { return full },
		subscribe: func(n int64, _ messages.Link) error {
			if n > 2 {
				return full
			}
			return nil
		},
	}
	run := func(flags string) error { return parse(t, small+flags).run(t.Context(), io.Discard, io.Discard) }
	wantError(t, run("--stalled 5"+node.start(t)), `of 5 peers could subscribe: subscribing: the node answered 503: "full"`)
	wantError(t, run("--peers 0 --queries 1"+node.nodeFlag("tcp")), "took only 0 of the 40 messages of --preload")
	wantError(t, run("--pid=-1"+node.nodeFlag("tcp")), "cannot watch process -1")
	wantError(t, run("--data-dir "+t.TempDir()+"/absent"+node.nodeFlag("tcp")), "--data-dir")
	wantError(t, run("--report "+t.TempDir()+"/absent/report.html"+node.nodeFlag("tcp")), "--report")
	wantError(t, run("--node nonsense"), "not a multiaddr")
}
