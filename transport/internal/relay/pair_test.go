package relay

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const testTopic, testPatience = "/waku/2/rs/0/0", time.Minute

// pair is a relay and one peer on loopback, whose frames the test writes.
type pair struct {
	*Relay
	t    *testing.T
	peer host.Host
	// own is the peer's latest stream to the relay.
	own network.Stream
	// received counts what the relay has handed to its node.
	received atomic.Int64
}

func newHost(t *testing.T) host.Host {
	t.Helper()
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableRelay(), libp2p.DisableMetrics())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// newPair returns once the peer, which reads all and answers nothing, is known to be on testTopic.
func newPair(t *testing.T, config Config) *pair {
	t.Helper()
	t.Parallel()
	p := &pair{t: t, peer: newHost(t)}
	p.peer.SetStreamHandler(wire.RelayID, func(stream network.Stream) { _, _ = io.Copy(io.Discard, stream) })
	config.Host, config.Logger, config.Allow = newHost(t), slog.New(slog.DiscardHandler), func(peer.ID) bool { return true }
	receive := config.Receive
	config.Receive = func(request *messages.Publish) *messages.Failure {
		if p.received.Add(1); receive == nil {
			return nil
		}
		return receive(request)
	}
	var err error
	if p.Relay, err = Start(config); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.close)
	if err := p.peer.Connect(t.Context(), *host.InfoFromHost(config.Host)); err != nil {
		t.Fatal(err)
	}
	p.open()
	p.send(subscription(testTopic, true), pongFrame(0))
	p.await("the link", func(l *link) bool { return l.trouble() == "" && l.answersPings })
	return p
}

func pongFrame(number uint64) []byte {
	return field(pongField, pingFrame(number)[3:])
}

func (p *pair) open() {
	p.t.Helper()
	var err error
	if p.own, err = p.peer.NewStream(p.t.Context(), p.config.Host.ID(), wire.RelayID); err != nil {
		p.t.Fatal(err)
	}
}

func (p *pair) send(frames ...[]byte) {
	p.t.Helper()
	if err := writeFrames(p.own, frames); err != nil {
		p.t.Fatal(err)
	}
}

// await tries a condition under the relay's lock.
func (p *pair) await(what string, holds func(*link) bool) {
	p.t.Helper()
	for held, began := false, time.Now(); !held; time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > testPatience {
			p.t.Fatal("still waiting for", what)
		}
		p.locked(func() { held = p.links[p.peer.ID()] != nil && holds(p.links[p.peer.ID()]) })
	}
}

func (p *pair) close() {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		p.Close()
	}()
	select {
	case <-closed:
	case <-time.After(testPatience):
		p.t.Error("the relay does not stop")
	}
}

// publish returns once a message of the node's own is on the stream.
func (p *pair) publish() {
	p.t.Helper()
	if _, err := p.Forward(&messages.Entry{PubsubTopic: testTopic, Message: chat("own")}); err != nil {
		p.t.Fatal(err)
	}
	p.await("a write", func(l *link) bool { return l.backlog.written == 1 })
}

func chat(payload string) *messages.WakuMessage {
	return &messages.WakuMessage{Payload: []byte(payload), ContentTopic: "/test/1/chat/proto"}
}

func chatFrame(payload string, rest ...byte) []byte {
	data, _ := proto.Marshal(chat(payload))
	return messageFrame(testTopic, append(data, rest...))
}

// holding returns a node that takes no message until it is released.
func holding() (_ Config, release func()) {
	held := make(chan struct{})
	return Config{Receive: func(*messages.Publish) *messages.Failure { <-held; return nil }}, sync.OnceFunc(func() { close(held) })
}

// tree ends the present runs of its tasks, as the actor tree does when it restarts or fails.
type tree struct {
	mu      sync.Mutex
	runs    []context.CancelFunc
	failed  atomic.Bool
	running atomic.Int64
}

func (tr *tree) supervise(ctx context.Context, _ string, task func(context.Context)) {
	tr.running.Add(1)
	defer tr.running.Add(-1)
	for again := true; again && ctx.Err() == nil && !tr.failed.Load(); {
		run, end := context.WithCancel(ctx)
		tr.mu.Lock()
		tr.runs = append(tr.runs, end)
		tr.mu.Unlock()
		task(run)
		again = run.Err() != nil
	}
}

func (tr *tree) endRuns() {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for _, end := range tr.runs {
		end()
	}
}
