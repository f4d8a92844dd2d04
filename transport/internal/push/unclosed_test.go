package push_test

import (
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	goyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/push"
)

// These clients read their streams and close none, as js-waku does.

func newUnclosingFixture(t *testing.T, p pairing, config push.Config) *fixture {
	// go-libp2p would go on counting a stream that we have reset, as js-libp2p does not.
	p.client = libp2p.ChainOptions(p.client, libp2p.ResourceManager(&network.NullResourceManager{}))
	f := newFixture(t, p, config)
	f.handle(func(s network.Stream) {
		for f.read(s) {
		}
	})
	return f
}

func (c *tally) await(t *testing.T, want int) {
	t.Helper()
	for received, _ := c.state(); received < want; received, _ = c.state() {
		next(t, c.changed)
	}
}

func TestPushesAreConfirmedWhileMoreKeepTheLinkBusy(t *testing.T) {
	t.Parallel()
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newUnclosingFixture(t, p, agent("js-libp2p/0.38.0"))
		c, pushes := f.track(), numbered(8, 10)
		for late := time.Now().Add(4 * messages.ConfirmWithin); len(c.changed) == 0; {
			if _, err := f.Push(pushes); err != nil || time.Now().After(late) {
				t.Fatalf("none of %d pushes is confirmed: %v", len(f.received), err)
			}
		}
		c.await(t, 1)
	})
}

func TestHurryNeedsNoTimerOnceStreamsAreKnownToStayOpen(t *testing.T) {
	t.Parallel()
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newUnclosingFixture(t, p, agent("js-libp2p/0.38.0"))
		check(t, f.confirmAll(t, numbered(1, 10)))
		c := f.track()
		_, err := f.pushAll(numbered(3, 10))
		check(t, err)
		f.StopConfirmTimer()
		f.Hurry()
		c.await(t, 3)
	})
}

func TestPushesFromBeforeAndAfterIdentifyAreConfirmed(t *testing.T) {
	t.Parallel()
	eachPairing(t, func(t *testing.T, p pairing) {
		var name string
		f := newUnclosingFixture(t, p, push.Config{Agent: func() string { return name }})
		c := f.track()
		for _, name = range []string{"", "js-waku"} {
			_, err := f.pushAll(numbered(1, 10))
			check(t, err)
		}
		f.Hurry()
		c.await(t, 2)
	})
}

// blackHole is a client's muxer that hears nothing more after so many bytes.
type blackHole struct {
	net.Conn
	left atomic.Int64
	over <-chan struct{}
}

func (b *blackHole) NewConn(conn net.Conn, isServer bool, scope network.PeerScope) (network.MuxedConn, error) {
	b.Conn = conn
	return goyamux.DefaultTransport.NewConn(b, isServer, scope)
}

func (b *blackHole) Read(buffer []byte) (int, error) {
	n, err := b.Conn.Read(buffer)
	if b.left.Add(-int64(n)) < 0 {
		<-b.over
	}
	return n, err
}

func TestTheAnswerToAGreetingDoesNotConfirmThePushBehindIt(t *testing.T) {
	t.Parallel()
	for name, server := range map[string]libp2p.Option{"ours": ourYamux().server, "foreign": stockYamux()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hole := &blackHole{over: t.Context().Done()}
			hole.left.Store(20 << 10)
			f := newUnclosingFixture(t, pairing{server, libp2p.Muxer(goyamux.ID, hole)}, agent("js-libp2p/0.38.0"))
			check(t, f.confirmAll(t, numbered(1, 10)))
			c := f.track()
			_, err := f.Push(numbered(1, 24<<10))
			check(t, err)
			select {
			case <-c.changed:
				t.Errorf("the second push is confirmed, and the client has %d", len(f.received))
			case <-time.After(messages.ConfirmWithin + time.Second):
			}
		})
	}
}
