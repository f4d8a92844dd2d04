package push_test

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// repeatBound is how long after it has arrived a push may still be repeated by a fault.
const repeatBound = 5 * time.Second

// pipedConn is as much of a libp2p connection as a link needs.
type pipedConn struct {
	network.Conn
	muxed network.MuxedConn
}

func (c pipedConn) As(target any) bool               { return c.muxed.As(target) }
func (pipedConn) RemotePeer() peer.ID                { return "client" }
func (pipedConn) ConnState() network.ConnectionState { return network.ConnectionState{} }

// newPipedFixture is for virtual time. Its client accepts every stream, and hands it to handle.
func newPipedFixture(t *testing.T, config push.Config, handle func(network.MuxedStream)) *fixture {
	served, dialled := net.Pipe()
	server, err := mux.Yamux(mux.Config{}).NewConn(served, true, &network.NullScope{})
	check(t, err)
	client, err := mux.Yamux(mux.Config{}).NewConn(dialled, false, &network.NullScope{})
	check(t, err)
	t.Cleanup(func() { _, _ = server.Close(), client.Close() })
	go func() {
		for s, err := client.AcceptStream(); err == nil; s, err = client.AcceptStream() {
			go func(s network.MuxedStream) {
				_, _ = io.CopyN(s, s, int64(len(mux.Greeting(wire.FilterPushID))))
				handle(s)
			}(s)
		}
	}()
	return &fixture{Link: push.NewLink(t.Context(), pipedConn{muxed: server}, config)}
}

// wantFirstConfirmed sends one push, and lets others follow it until a fault may no longer repeat that.
func (f *fixture) wantFirstConfirmed(t *testing.T, follow func()) {
	t.Helper()
	c := f.track()
	_, err := f.pushAll(numbered(1, 10))
	check(t, err)
	go follow()
	time.Sleep(repeatBound)
	if received, _ := c.state(); received == 0 {
		t.Errorf("the first push is not confirmed after %v", repeatBound)
	}
}

func TestABusyKeptStreamLetsAPushFromBeforeIdentifyBeConfirmed(t *testing.T) {
	for name, traffic := range map[string]struct {
		size int
		gap  time.Duration
	}{
		"small and often": {10, 100 * time.Millisecond},
		"large and rare":  {300 << 10, 2 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var agent string
				f := newPipedFixture(t, push.Config{Agent: func() string { return agent }}, func(s network.MuxedStream) {
					_, _ = io.Copy(io.Discard, s) // and closes none
				})
				f.wantFirstConfirmed(t, func() {
					for agent = "js-waku"; t.Context().Err() == nil; {
						select {
						case <-time.After(traffic.gap):
							_, _ = f.Push(numbered(1, traffic.size))
						case <-t.Context().Done():
						}
					}
				})
			})
		})
	}
}

func TestAPushThatIsSlowToLeaveHoldsUpNoConfirmation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newPipedFixture(t, agent("js-waku"), func(s network.MuxedStream) {
			_, _ = io.CopyN(io.Discard, s, 1<<10)
		})
		f.wantFirstConfirmed(t, func() {
			time.Sleep(2100 * time.Millisecond)
			_, _ = f.Push(numbered(1, 1<<20)) // It waits for the client until the test ends.
		})
	})
}
