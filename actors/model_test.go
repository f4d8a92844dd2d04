package actors

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/ledger"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/replay"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

var modelRuns = flag.Int("model.runs", 24, "how many seeds the model test tries")

// repeatWindow is the manual's: a push comes again only if it was received so shortly before a fault.
const repeatWindow = 5 * time.Second

// world is a node, its store and a few phones, with a record of what each was promised and got.
type world struct {
	*fixture
	t      *testing.T
	random *rand.Rand
	config Config
	store  *listStore
	phones []*phone
	// harsh adds the faults that may end a subscription: trims, failed writes and ephemeral messages.
	harsh     bool
	published int
	steps     []string
}

type phone struct {
	name string
	// link is nil while it is away.
	link *phoneLink
	// owed has, for each topic that it is subscribed to, the messages acknowledged since.
	owed map[string][]string

	mu         sync.Mutex
	receivedAt map[string]time.Time
	order      map[string]int
	faults     []time.Time
}

var modelTopics = []string{"/a/1/x/proto", "/b/1/x/proto", "/c/1/x/proto", "/d/1/x/proto"}

func TestThePromiseHoldsThroughFaultsTrimsAndCrashes(t *testing.T) {
	for seed := range uint64(*modelRuns) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				w := newWorld(t, seed)
				defer func() {
					if t.Failed() {
						t.Logf("harsh %v, shared %v, %+v\n%s", w.harsh, w.config.SharedStore, w.config.Limits, strings.Join(w.steps, "\n"))
					}
					pass(repeatWindow) // for the links' timers
				}()
				for range 120 {
					w.step()
				}
				for _, p := range w.phones {
					w.settle(p)
				}
			})
		})
	}
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), store: &listStore{writeTime: time.Millisecond}, harsh: seed%2 == 1}
	w.config = Config{
		Store: w.store, SharedStore: seed%3 == 2, SubscriptionsFile: filepath.Join(t.TempDir(), "subscriptions"),
		Limits: Limits{FilterTTL: 24 * time.Hour, PeerQueueBytes: pick[int64](w, 3000, 20_000, 0), QueueBytes: pick[int64](w, 100_000, 0)},
	}
	if w.harsh {
		w.config.Retention.Messages = pick[int64](w, 30, 100)
	}
	w.fixture = start(t, w.config)
	for i := range 3 {
		w.phones = append(w.phones, &phone{
			name: "phone" + strconv.Itoa(i), owed: map[string][]string{}, receivedAt: map[string]time.Time{}, order: map[string]int{},
		})
		w.subscribeTo(w.phones[i], pick(w, modelTopics...))
	}
	return w
}

func pick[T any](w *world, among ...T) T { return among[w.random.IntN(len(among))] }

func (w *world) note(format string, args ...any) {
	w.steps = append(w.steps, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func (w *world) step() {
	switch p, roll := pick(w, w.phones...), w.random.IntN(100); {
	case roll < 35:
		w.publishSome()
	case roll < 55:
		pass(pick(w, time.Millisecond, 100*time.Millisecond, time.Second, 4*time.Second, 8*time.Second))
	case roll < 63:
		w.note("%s dies", p.name)
		p.loseLink(false)
	case roll < 70:
		w.note("%s hangs up", p.name)
		p.loseLink(true)
	case roll < 78:
		w.ping(p)
	case roll < 83:
		w.settle(p)
	case roll < 89:
		w.subscribeTo(p, pick(w, modelTopics...))
	case roll < 92:
		w.unsubscribeFrom(p, pick(w, modelTopics...))
	case roll < 96:
		w.restart(w.random.IntN(2) == 0)
	case roll < 98 && w.config.SharedStore:
		w.publishElsewhere()
	default:
		w.crashAnActor()
	}
}

func (w *world) newMessage() *messages.WakuMessage {
	w.published++
	return message(pick(w, modelTopics...), fmt.Sprintf("%-*d", pick(w, 10, 1000), w.published))
}

func (w *world) promise(m *messages.WakuMessage) {
	for _, p := range w.phones {
		if owed, subscribed := p.owed[m.ContentTopic]; subscribed {
			p.owed[m.ContentTopic] = append(owed, strings.TrimSpace(string(m.Payload)))
		}
	}
}

// publishSome sends a burst at once, so that the fan-outs overtake one another.
func (w *world) publishSome() {
	burst, failing := make([]*messages.WakuMessage, pick(w, 1, 3, 25)), w.harsh && w.random.IntN(8) == 0
	if failing {
		w.store.with(func(s *listStore) { s.writeErr, s.stillStores = errors.New("injected fault"), w.random.IntN(2) == 0 })
	}
	w.note("publish %d from %d, failing %v", len(burst), w.published+1, failing)
	var answers sync.WaitGroup
	for i := range burst {
		burst[i] = w.newMessage()
		burst[i].Ephemeral = w.harsh && w.random.IntN(20) == 0
		burst[i].Timestamp += int64(i)
		if w.config.SharedStore && !burst[i].Ephemeral && w.random.IntN(2) == 0 {
			w.storeElsewhere(burst[i], pick(w, -300*time.Millisecond, -time.Millisecond, 200*time.Millisecond))
		}
		answers.Add(1)
		w.Publish(&messages.Publish{PubsubTopic: shard0, Message: burst[i]}, func(*messages.Published, error) { answers.Done() })
	}
	answers.Wait()
	w.store.with(func(s *listStore) { s.writeErr = nil })
	for _, m := range burst {
		if failing {
			if _, err := w.tryPublish(m); err != nil {
				w.t.Fatal(err)
			}
		}
		if !m.Ephemeral {
			w.promise(m)
		}
	}
}

// storeElsewhere is another node's write to the shared store, by a clock that is off by skew.
func (w *world) storeElsewhere(m *messages.WakuMessage, skew time.Duration) {
	w.store.with(func(s *listStore) { s.writeTime = 0 })
	_, _ = w.store.Append(w.t.Context(), []*messages.Entry{messages.NewEntry(shard0, m, time.Now().Add(skew).UnixNano()+int64(w.published))})
	w.store.with(func(s *listStore) { s.writeTime = time.Millisecond })
}

// publishElsewhere is a message that no relay brings. The node has two seconds to find it.
func (w *world) publishElsewhere() {
	m := w.newMessage()
	w.note("publish %d elsewhere", w.published)
	w.storeElsewhere(m, 0)
	w.promise(m)
	pass(2 * time.Second)
}

func (w *world) restart(killed bool) {
	w.note("restart, killed %v", killed)
	for _, p := range w.phones {
		if p.fault(); killed {
			p.loseLink(false)
		}
	}
	if killed {
		w.kill()
	} else {
		w.shutDown()
	}
	for _, p := range w.phones {
		p.loseLink(true)
	}
	if w.config.SharedStore {
		w.publishElsewhere()
	}
	pass(pick(w, 0, time.Second, 48*time.Hour))
	w.fixture = start(w.t, w.config)
}

func (w *world) crashAnActor() {
	victim := pick(w, nodeKind, peers.SessionsKind, peers.SessionKind, replay.ReplayerKind, routing.FanoutKind, ledger.ScribeKind)
	w.note("crash %s", victim.Name)
	var armed atomic.Bool
	armed.Store(true)
	w.crashWhen(func(k *supervise.Kind, _ proto.Message) bool { return k == victim && armed.CompareAndSwap(true, false) })
	w.wiring.messenger.Send(w.PID(), &actor.Touch{})
	for _, p := range w.phones {
		if record := w.wiring.roster.Peer(p.name); record != nil {
			record.Wake()
		}
	}
	pass(time.Second)
	armed.Store(false)
	pass(time.Second)
}

func (p *phone) fault() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults = append(p.faults, time.Now())
}

func (p *phone) loseLink(tellNode bool) {
	if p.link == nil {
		return
	}
	p.link.die()
	if p.fault(); tellNode {
		p.link.hangUp(nil)
	}
	p.link = nil
}

func (w *world) connect(p *phone) *phoneLink {
	if p.link != nil && p.link.ctx.Err() == nil {
		return p.link
	}
	link := newPhoneLink(p.name)
	link.pushTime = pick(w, 0, 0, 20*time.Millisecond)
	link.onPush = func(payload string) { p.receive(w.t, strings.TrimSpace(payload)) }
	context.AfterFunc(link.ctx, func() {
		if _, byNode := errors.AsType[messages.CloseReason](context.Cause(link.ctx)); byNode {
			p.fault()
		}
	})
	if p.link = link; w.random.IntN(2) == 0 {
		w.Resume(link)
	}
	return link
}

func (p *phone) receive(t *testing.T, payload string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before, isRepeat := p.receivedAt[payload]
	if !isRepeat {
		p.order[payload] = len(p.order)
	} else if !slices.ContainsFunc(p.faults, func(at time.Time) bool { return !at.Before(before) && at.Sub(before) <= repeatWindow }) {
		t.Errorf("%s got %s at %s, and again at %s", p.name, payload, before.Format("04:05.000"), time.Now().Format("04:05.000"))
	}
	p.receivedAt[payload] = time.Now()
}

// ping reports whether the subscription lives. If not, the phone is owed nothing more.
func (w *world) ping(p *phone) bool {
	err := w.Ping(w.t.Context(), w.connect(p))
	w.note("%s pings: %v", p.name, err)
	if err != nil {
		wantFailure(w.t, err, messages.Code_CODE_NOT_FOUND, "")
		if len(p.owed) > 0 && !w.harsh {
			w.t.Fatalf("%s lost its subscription, though history has all", p.name)
		}
		clear(p.owed)
	}
	return err == nil
}

func (w *world) subscribeTo(p *phone, topic string) {
	if w.ping(p); w.harsh && len(p.owed) > 0 {
		return // a subscribe cannot tell the phone that a trim has just ended its other topics
	}
	w.note("%s subscribes to %s", p.name, topic)
	if err := w.trySubscribe(p.link, topic); err != nil {
		w.t.Fatal(err)
	}
	p.owed[topic] = append(p.owed[topic], []string{}...)
	pass(time.Millisecond)
}

func (w *world) unsubscribeFrom(p *phone, topic string) {
	w.note("%s unsubscribes from %s", p.name, topic)
	_ = w.Unsubscribe(w.t.Context(), w.connect(p), &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_FILTER, ContentTopics: []string{topic}})
	delete(p.owed, topic)
}

// settle checks that a ping's success is the truth: all that the phone is owed then comes, in order.
func (w *world) settle(p *phone) {
	pass(3 * time.Second) // retention has nothing left to do
	if !w.ping(p) {
		return
	}
	pass(time.Minute)
	p.mu.Lock()
	defer p.mu.Unlock()
	for topic, owed := range p.owed {
		for i, payload := range owed {
			if _, received := p.receivedAt[payload]; !received {
				w.t.Fatalf("%s never got %s on %s, though its ping succeeded; the node has %v", p.name, payload, topic, w.Status().Lagging)
			}
			// Where another node wrote first, history has that node's order.
			if i > 0 && p.order[payload] < p.order[owed[i-1]] && !w.config.SharedStore {
				w.t.Fatalf("%s got %s before %s", p.name, payload, owed[i-1])
			}
		}
	}
}
