package push_test

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	goyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	patience = 30 * time.Second
	// largestPush is what nwaku reads.
	largestPush = 10*150<<10 + 64<<10
)

// pairing is the muxers of the server and of the client.
type pairing struct{ server, client libp2p.Option }

func stockYamux() libp2p.Option { return libp2p.Muxer(goyamux.ID, goyamux.DefaultTransport) }

func ourYamux() pairing {
	return pairing{libp2p.Muxer(mux.YamuxID, mux.Yamux(mux.Config{})), stockYamux()}
}

func eachPairing(t *testing.T, test func(*testing.T, pairing)) {
	mplex := libp2p.Muxer(mux.MplexID, mux.Mplex(mux.Config{}))
	for name, p := range map[string]pairing{"yamux": ourYamux(), "mplex": {mplex, mplex}, "foreign": {stockYamux(), stockYamux()}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, p)
		})
	}
}

// eachCourier gives the name of a client for each way to send a stream a push.
func eachCourier(t *testing.T, test func(t *testing.T, p pairing, agent string)) {
	for _, name := range []string{"other", "light-peer"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachPairing(t, func(t *testing.T, p pairing) { test(t, p, name) })
		})
	}
}

// fixture is a link over loopback TCP to a go-libp2p host.
type fixture struct {
	*push.Link
	client   host.Host
	lost     atomic.Int32
	streams  atomic.Int32
	received chan string
}

func newHost(t *testing.T, muxer libp2p.Option) host.Host {
	h, err := libp2p.New(muxer, libp2p.Transport(tcp.NewTCPTransport), libp2p.Security(noise.ID, noise.New),
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableRelay(), libp2p.DisableMetrics())
	check(t, err)
	t.Cleanup(func() { _ = h.Close() })
	return h
}

func newFixture(t *testing.T, p pairing, config push.Config) *fixture {
	server := newHost(t, p.server)
	f := &fixture{client: newHost(t, p.client), received: make(chan string, 4096)}
	conns := make(chan network.Conn, 1)
	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	server.Network().Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, conn network.Conn) { conns <- conn },
		DisconnectedF: func(network.Network, network.Conn) { cancel() },
	})
	check(t, f.client.Connect(ctx, peer.AddrInfo{ID: server.ID(), Addrs: server.Addrs()}))
	config.Lost = func() { f.lost.Add(1) }
	f.Link = push.NewLink(ctx, <-conns, config)
	return f
}

func agent(name string) push.Config { return push.Config{Agent: func() string { return name }} }

func (f *fixture) handle(handler func(network.Stream)) {
	f.client.SetStreamHandler(wire.FilterPushID, func(s network.Stream) {
		f.streams.Add(1)
		handler(s)
	})
}

// read takes one push from the stream, and reports whether there was one.
func (f *fixture) read(s io.Reader) bool {
	var got wire.FilterPush
	if wire.ReadMessage(s, largestPush, &got) != nil {
		return false
	}
	f.received <- got.GetMessage().GetContentTopic()
	return true
}

func (f *fixture) readOne(s network.Stream) {
	f.read(s)
	_ = s.Close()
}

func (f *fixture) readAll(s network.Stream) {
	for f.read(s) {
	}
	_ = s.Close()
}

// numbered returns pushes whose content topics count up from zero.
func numbered(count, size int) []messages.Push {
	pushes := make([]messages.Push, count)
	for i := range pushes {
		entry := &messages.Entry{PubsubTopic: "/shard", Message: &messages.WakuMessage{ContentTopic: fmt.Sprint(i), Payload: make([]byte, size)}}
		pushes[i] = messages.Push{Entry: entry, Dialect: messages.Dialect_DIALECT_FILTER, Body: push.Encode(messages.Dialect_DIALECT_FILTER, entry)}
	}
	return pushes
}

// pushAll returns how many were sent before an error.
func (f *fixture) pushAll(pushes []messages.Push) (int, error) {
	for sent := 0; sent < len(pushes); {
		n, err := f.Push(pushes[sent:])
		if sent += n; err != nil {
			return sent, err
		}
	}
	return len(pushes), nil
}

// deliver pushes, and checks that each arrives once. It returns their order.
func (f *fixture) deliver(t *testing.T, pushes []messages.Push) []string {
	t.Helper()
	_, err := f.pushAll(pushes)
	check(t, err)
	var order []string
	seen := map[string]bool{}
	for range pushes {
		topic := next(t, f.received)
		if seen[topic] {
			t.Fatalf("push %s came twice", topic)
		}
		seen[topic], order = true, append(order, topic)
	}
	return order
}

func (f *fixture) awaitLost(t *testing.T, want int) {
	t.Helper()
	for tick, late := time.Tick(time.Millisecond), time.Now().Add(patience); int(f.lost.Load()) != want; {
		if (<-tick).After(late) {
			t.Fatalf("%d pushes count as lost, want %d", f.lost.Load(), want)
		}
	}
}

func next[T any](t *testing.T, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
