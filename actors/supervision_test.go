package actors

import (
	"context"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/replay"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// load keeps every kind of actor busy, as clients that retry would.
type load struct {
	*fixture
	ctx     context.Context
	workers sync.WaitGroup

	mu           sync.Mutex
	acknowledged []string
}

func (l *load) repeat(work func(round int)) {
	l.workers.Go(func() {
		for round := 0; l.ctx.Err() == nil; round++ {
			work(round)
		}
	})
}

func (l *load) publishUntilAcknowledged(contentTopic, payload string) {
	m := message(contentTopic, payload)
	for _, err := l.tryPublish(m); err != nil; _, err = l.tryPublish(m) {
		if messages.AsFailure(err).Code == messages.Code_CODE_INVALID_MESSAGE || l.Err() != nil {
			return // it met every crash
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acknowledged = append(l.acknowledged, payload)
}

func (l *load) progress() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.acknowledged)
}

func (l *load) run(topics []string) {
	for _, topic := range topics {
		l.repeat(func(round int) { l.publishUntilAcknowledged(topic, topic+":"+strconv.Itoa(round)) })
	}
	l.repeat(func(int) {
		if page, err := l.Query(context.Background(), &messages.Query{}); (page == nil) == (err == nil) {
			l.t.Errorf("a query got %v and %v", page, err)
		}
	})
	l.repeat(func(round int) { // peers that come and go
		link := newTestLink("visitor" + strconv.Itoa(round%8))
		_ = l.trySubscribe(link, topics...)
		link.hangUp(nil)
	})
	l.repeat(func(int) { // the embedding program's actors
		_, _ = messages.Await(context.Background(), func(done supervise.Answer) {
			l.wiring.messenger.Request(l.entrance.doors.Load().lifetime, l.PID(), &messages.Query{Limit: 1}, done)
		})
	})
}

func TestEveryKindOfActorCrashesUnderLoad(t *testing.T) {
	for _, victim := range kinds {
		t.Run(victim.Name, func(t *testing.T) {
			t.Parallel()
			crashes := int64(5)
			if victim == archive.RetentionKind || victim == replay.LookoutKind {
				crashes = 1 // it wakes rarely
			}
			ttl := 50 * time.Millisecond
			if victim == replay.ReplayerKind {
				ttl = 3 * time.Second // it works only for visitors that are back in time
			}
			f := start(t, Config{
				Store: memoryStore(t), SharedStore: true, SubscriptionsFile: filepath.Join(t.TempDir(), "subscriptions"),
				Retention: store.Retention{Age: time.Hour}, Limits: Limits{FilterTTL: ttl},
			})
			topics := []string{"a", "b", "c"}
			var links []*testLink
			for i := range 10 {
				links = append(links, f.subscribe(strconv.Itoa(i), topics...))
			}
			ctx, stop := context.WithCancel(t.Context())
			l := &load{fixture: f, ctx: ctx}
			l.run(topics)

			var armed atomic.Bool
			f.crashWhen(func(k *supervise.Kind, m proto.Message) bool {
				_, starting := m.(*supervise.Rebuild)
				return k == victim && !starting && armed.CompareAndSwap(true, false)
			})
			for crash := range crashes {
				armed.Store(true)
				eventually(t, "a crash", func() bool { return f.row(victim).Restarts > crash })
				before := l.progress()
				eventually(t, "publishes to go on", func() bool { return l.progress() > before+10 })
			}
			stop()
			l.workers.Wait()

			eventually(t, "the queries to end", func() bool { return f.row(archive.QueryKind).Count+f.row(archive.Kind).Queued == 0 })
			stored := f.history()
			for _, payload := range l.acknowledged {
				if stored[payload] != 1 {
					t.Fatalf("%s was acknowledged, and is stored %d times", payload, stored[payload])
				}
			}
			for _, link := range links {
				wantEachOnce(t, link, l.acknowledged)
			}
			eventually(t, "the visitors to expire", func() bool {
				return f.row(peers.SessionKind).Count == 10 && f.row(peers.SubscriptionKind).Count == 10
			})
			eventually(t, "the counts to settle", func() bool {
				return f.wiring.roster.Criteria() == 30 && f.wiring.budget.Used() == 0 && f.entrance.intake.Held() == 0
			})
			if !f.logged("actor="+victim.Name) || !f.logged("supervision_test.go") && !f.logged("fixture_test.go") || f.Err() != nil {
				t.Errorf("the crash was not logged with its stack, or was fatal: %v", f.Err())
			}
			f.awaitEvent(messages.Event_KIND_ACTOR_RESTARTED, "", "injected fault")
		})
	}
}

func wantEachOnce(t *testing.T, link *testLink, payloads []string) {
	t.Helper()
	var times map[string]int
	eventually(t, "every acknowledged message to reach "+link.peer, func() bool {
		times = map[string]int{}
		for _, payload := range link.received() {
			times[payload]++
		}
		for _, payload := range payloads {
			if times[payload] == 0 {
				return false
			}
		}
		return true
	})
	for payload, count := range times {
		if count > 1 {
			t.Fatalf("%s got %s %d times", link.peer, payload, count)
		}
	}
}

func TestAMessageThatAlwaysCrashesItsActorIsRefused(t *testing.T) {
	isPoison := func(m *messages.WakuMessage) bool { return string(m.Payload) == "poison" }
	for victim, config := range map[*supervise.Kind]Config{
		routing.RouterKind: {Hooks: Hooks{Publish: func(request *messages.Publish) error {
			if isPoison(request.Message) {
				panic("in a hook")
			}
			return nil
		}}},
		routing.FanoutKind: {Encode: func(_ messages.Dialect, entry *messages.Entry) []byte {
			if isPoison(entry.Message) {
				panic("in a codec")
			}
			return entry.Message.Payload
		}},
		archive.ShardKind: {Store: &hookedStore{Backend: memoryStore(t), beforeAppend: func(entries []*messages.Entry) error {
			if isPoison(entries[0].Message) {
				panic("in a backend")
			}
			return nil
		}}},
	} {
		t.Run(victim.Name, func(t *testing.T) {
			f := start(t, config)
			link, poison := f.subscribe("phone", chat), message(chat, "poison")
			for attempt := range 20 {
				if _, err := f.tryPublish(poison); attempt < suspects.MaxStrikes {
					wantFailure(t, err, messages.Code_CODE_INTERNAL, victim.Name)
				} else {
					wantFailure(t, err, messages.Code_CODE_INVALID_MESSAGE, "crashed")
				}
			}
			f.publish(chat, "fine")
			eventually(t, "the next message", func() bool { return strings.HasSuffix(strings.Join(link.received(), " "), "fine") })
			if restarts := f.row(victim).Restarts; restarts != suspects.MaxStrikes {
				t.Errorf("%d restarts", restarts)
			}
		})
	}
}

func TestABackendsPanicCostsOnlyItsQuery(t *testing.T) {
	var broken atomic.Bool
	f := start(t, Config{Store: &hookedStore{Backend: memoryStore(t), beforeScan: func() {
		if broken.Load() {
			panic("in every shard's goroutine")
		}
	}}})
	f.publish(chat, "kept")
	broken.Store(true)
	_, err := f.Query(t.Context(), &messages.Query{})
	wantFailure(t, err, messages.Code_CODE_INTERNAL, "query")
	broken.Store(false)
	if f.history()["kept"] != 1 {
		t.Error("the next query lost the message")
	}
}

func TestASharedActorThatCannotStartFailsTheTree(t *testing.T) {
	for _, victim := range []*supervise.Kind{nodeKind, routing.FanoutKind, peers.SessionsKind} {
		t.Run(victim.Name, func(t *testing.T) {
			f := start(t, Config{})
			f.crashWhen(func(k *supervise.Kind, _ proto.Message) bool { return k == victim })
			f.wiring.messenger.Send(f.PID(), &actor.Touch{})
			_, _ = f.tryPublish(message(chat, "x"))
			_ = f.trySubscribe(newTestLink("phone"), chat)
			<-f.Done()
			if err := f.Err(); !strings.Contains(fmt.Sprint(err), "the "+victim.Name+" actor crashed") || f.Status().Problem != err.Error() {
				t.Errorf("the tree reports %v", err)
			}
		})
	}
}

func TestAPeersActorThatCannotStartCostsOnlyThatPeer(t *testing.T) {
	for _, victim := range []*supervise.Kind{peers.SessionKind, peers.SubscriptionKind} {
		t.Run(victim.Name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				f := start(t, Config{})
				unlucky, other := f.subscribe("unlucky", "quiet"), f.subscribe("other", chat)
				f.crashWhen(func(k *supervise.Kind, _ proto.Message) bool { return k == victim })
				wantFailure(t, f.trySubscribe(unlucky, "more"), messages.Code_CODE_INTERNAL, "crashed")
				unlucky.wantClosed(t, messages.CloseInternal)
				f.wiring.supervisor.Intercept(nil)
				eventually(t, "its session to go", func() bool { return f.row(peers.SessionKind).Count == 1 })

				again := f.subscribe("unlucky", chat)
				f.publish(chat, "on we go")
				other.want(t, "on we go")
				again.want(t, "on we go")
			})
		})
	}
}

type panickingLink struct{ *testLink }

func (panickingLink) Push([]messages.Push) (int, error) { panic("in a transport") }

func TestALinksPanicClosesIt(t *testing.T) {
	f := start(t, Config{})
	link := panickingLink{newTestLink("phone")}
	if err := f.trySubscribe(link, chat); err != nil {
		t.Fatal(err)
	}
	f.publish(chat, "x")
	link.wantClosed(t, messages.CloseInternal)
}

func TestARequestThatGetsNoAnswerTimesOut(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		hook := make(chan struct{})
		defer close(hook)
		f := start(t, Config{Hooks: Hooks{Publish: func(*messages.Publish) error { <-hook; return nil }}})
		_, err := f.tryPublish(message(chat, "x"))
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "within 10s")
	})
}

func TestARestartDuringTheStopDoesNotUndoIt(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Hooks: Hooks{Publish: func(*messages.Publish) error { <-time.After(3 * time.Second); return nil }}})
		root, _ := f.wiring.config.Parent.ActorSystem().ProcessRegistry.Get(f.PID())
		f.publishAll(1, "")
		pass(time.Second)
		time.AfterFunc(time.Second, func() { root.SendSystemMessage(f.PID(), &actor.Restart{}) }) // as the caller's supervisor may
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := f.Stop(ctx); err != nil {
			t.Error(err)
			root.Stop(f.PID())
		}
	})
}

// borrowedLink is a connection of the caller's own host.
type borrowedLink struct {
	*testLink
	t *testing.T
}

func (l borrowedLink) Close(messages.CloseReason) {
	l.t.Error("the node closed a link that it had let go of")
}

func TestTheStopLeavesALinkThatHasEndedAlone(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f, link := start(t, Config{}), borrowedLink{newTestLink("phone"), t}
		if err := f.trySubscribe(link, chat); err != nil {
			t.Fatal(err)
		}
		f.wiring.supervisor.Intercept(func(k *supervise.Kind, _ proto.Message) {
			if k == peers.SessionKind {
				<-time.After(2 * time.Second)
			}
		})
		f.wiring.roster.Peer("phone").Wake() // this keeps the session from hearing of the end
		pass(time.Second)
		link.hangUp(nil)
	})
}
