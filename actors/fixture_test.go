package actors

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
)

const (
	shard0 = "/waku/2/rs/0/0"
	chat   = "/app/1/chat/proto"
)

// fixture is a tree with no network, and a record of what it logged and reported.
type fixture struct {
	*Tree
	t testing.TB

	mu     sync.Mutex
	log    bytes.Buffer
	events []*messages.Event
}

func newSystem() *actor.ActorSystem {
	return actor.NewActorSystem(
		actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))
}

func start(t testing.TB, config Config) *fixture {
	t.Helper()
	f := &fixture{t: t}
	if config.Parent == nil {
		config.Parent = newSystem().Root
	}
	config.Logger, config.Metrics = slog.New(slog.NewTextHandler(f, nil)), prometheus.NewRegistry()
	if config.Encode == nil {
		config.Encode = func(_ messages.Dialect, entry *messages.Entry) []byte { return slices.Clone(entry.Message.Payload) }
	}
	if _, measuring := t.(*testing.B); !measuring && config.Hooks.Event == nil {
		config.Hooks.Event = func(event *messages.Event) {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.events = append(f.events, event)
		}
	}
	var err error
	if f.Tree, err = Start(config); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := f.Stop(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return f
}

func memoryStore(t testing.TB) *pebble.Backend {
	t.Helper()
	backend, err := pebble.Open("", pebble.Options{Shards: 2})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

func (f *fixture) Write(line []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(line)
}

func (f *fixture) logged(text string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strings.Contains(f.log.String(), text)
}

func (f *fixture) awaitEvent(kind messages.Event_Kind, peer, reason string) {
	f.t.Helper()
	eventually(f.t, fmt.Sprint(kind, " ", peer, " ", reason), func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return slices.ContainsFunc(f.events, func(e *messages.Event) bool { return e.Kind == kind && e.Peer == peer && e.Reason == reason })
	})
}

// metric sums the series of a counter or gauge that have all the label values.
func (f *fixture) metric(name string, labelValues ...string) (sum float64) {
	families, err := f.wiring.config.Metrics.(prometheus.Gatherer).Gather()
	if err != nil {
		f.t.Fatal(err)
	}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			lacking := slices.Clone(labelValues)
			for _, label := range series.GetLabel() {
				lacking = slices.DeleteFunc(lacking, func(value string) bool { return value == label.GetValue() })
			}
			if family.GetName() == name && len(lacking) == 0 {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func (f *fixture) row(k *supervise.Kind) *messages.ActorStatus {
	return f.Status().Actors[slices.Index(kinds, k)]
}

func (f *fixture) tryPublish(message *messages.WakuMessage) (*messages.Published, error) {
	reply, err := messages.Await(context.Background(), func(done supervise.Answer) {
		f.Publish(&messages.Publish{PubsubTopic: shard0, Message: message}, func(p *messages.Published, err error) { done(p, err) })
	})
	published, _ := reply.(*messages.Published)
	return published, err
}

func message(contentTopic, payload string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte(payload), Timestamp: time.Now().UnixNano()}
}

func (f *fixture) publish(contentTopic string, payloads ...string) {
	f.t.Helper()
	for _, payload := range payloads {
		if _, err := f.tryPublish(message(contentTopic, payload)); err != nil {
			f.t.Fatal(err)
		}
	}
}

func (f *fixture) trySubscribe(link messages.Link, contentTopics ...string) error {
	return f.Subscribe(context.Background(), link,
		&messages.Subscribe{Dialect: messages.Dialect_DIALECT_FILTER, PubsubTopic: shard0, ContentTopics: contentTopics})
}

func (f *fixture) subscribe(peer string, contentTopics ...string) *testLink {
	f.t.Helper()
	link := newTestLink(peer)
	if err := f.trySubscribe(link, contentTopics...); err != nil {
		f.t.Fatal(err)
	}
	return link
}

// crashWhen makes actors panic on the messages that the condition picks.
func (f *fixture) crashWhen(condition func(*supervise.Kind, proto.Message) bool) {
	f.wiring.supervisor.Intercept(func(k *supervise.Kind, m proto.Message) {
		if condition(k, m) {
			panic("injected fault")
		}
	})
}

// testLink records the payloads pushed on it.
type testLink struct {
	peer   string
	ctx    context.Context
	hangUp context.CancelCauseFunc

	mu       sync.Mutex
	stalled  bool
	blocked  bool
	payloads []string
}

func newTestLink(peer string) *testLink {
	l := &testLink{peer: peer}
	l.ctx, l.hangUp = context.WithCancelCause(context.Background())
	return l
}

func (l *testLink) Peer() string                      { return l.peer }
func (l *testLink) Context() context.Context          { return l.ctx }
func (l *testLink) Close(reason messages.CloseReason) { l.hangUp(reason) }

func (l *testLink) Push(pushes []messages.Push) (int, error) {
	l.mu.Lock()
	if l.stalled || l.ctx.Err() != nil {
		l.blocked = true
		l.mu.Unlock()
		<-l.ctx.Done()
		return 0, l.ctx.Err()
	}
	defer l.mu.Unlock()
	for _, push := range pushes {
		l.payloads = append(l.payloads, string(push.Body))
	}
	return len(pushes), nil
}

// stall makes the next push block until the link is closed.
func (l *testLink) stall() *testLink {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stalled = true
	return l
}

func (l *testLink) isBlocked() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.blocked
}

func (l *testLink) received() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.payloads)
}

func (l *testLink) want(t testing.TB, payloads ...string) {
	t.Helper()
	eventually(t, "pushes to "+l.peer, func() bool { return len(l.received()) >= len(payloads) })
	if got := l.received(); !slices.Equal(got, payloads) {
		t.Fatalf("%s got %.20q, want %.20q", l.peer, got, payloads)
	}
}

func (l *testLink) wantClosed(t testing.TB, reason messages.CloseReason) {
	t.Helper()
	eventually(t, l.peer+" to be cut off", func() bool { return l.ctx.Err() != nil })
	if cause := context.Cause(l.ctx); cause.Error() != string(reason) {
		t.Fatalf("%s was cut off for %v, want %v", l.peer, cause, reason)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll, deadline := time.NewTicker(time.Millisecond), time.Now().Add(time.Minute)
	defer poll.Stop()
	for !holds() {
		if now := <-poll.C; now.After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func wantFailure(t testing.TB, err error, code messages.Code, mentions string) {
	t.Helper()
	if failure := messages.AsFailure(err); failure.GetCode() != code || !strings.Contains(failure.GetReason(), mentions) {
		t.Fatalf("got %v %q, want %v with %q", failure.GetCode(), failure.GetReason(), code, mentions)
	}
}
