package relay

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// routerHost is the host as pubsub sees it: its peers are the seats. Their
// connections are the real ones, for the mesh's quotas and for scores by address.
type routerHost struct {
	host.Host
	router *router
}

func (h routerHost) EventBus() event.Bus { return h.router.bus }

func (h routerHost) ConnManager() connmgr.ConnManager { return h.router.relay.protected }

func (h routerHost) Network() network.Network { return routerNetwork{h.Host.Network(), h.router} }

func (h routerHost) SetStreamHandler(_ protocol.ID, handler network.StreamHandler) {
	h.router.handler = handler
}

func (h routerHost) NewStream(_ context.Context, id peer.ID, _ ...protocol.ID) (network.Stream, error) {
	if s := h.router.seatOf(id); s != nil {
		return s.fromRouter, nil
	}
	return nil, network.ErrNoConn
}

func (routerHost) Connect(context.Context, peer.AddrInfo) error {
	return errors.New("the node dials no peer on another's word")
}

type routerNetwork struct {
	network.Network
	router *router
}

func (n routerNetwork) Peers() []peer.ID { return n.router.seated() }

func (n routerNetwork) Connectedness(id peer.ID) network.Connectedness {
	if s := n.router.seatOf(id); s != nil && !s.fromRouter.ended.Load() {
		return network.Connected
	}
	return network.NotConnected
}

// pipeStream is as much of a stream as pubsub uses. It reads what is fed to it,
// and discards what is written, which the tracer has had already.
type pipeStream struct {
	network.Stream
	peer   peer.ID
	reader *io.PipeReader
	feed   *io.PipeWriter
	ended  atomic.Bool
}

func newPipeStream(id peer.ID) *pipeStream {
	reader, feed := io.Pipe()
	return &pipeStream{peer: id, reader: reader, feed: feed}
}

func (s *pipeStream) Close() error {
	s.ended.Store(true)
	return s.reader.Close()
}

func (s *pipeStream) Reset() error                   { return s.Close() }
func (s *pipeStream) Read(p []byte) (int, error)     { return s.reader.Read(p) }
func (*pipeStream) Write(p []byte) (int, error)      { return len(p), nil }
func (*pipeStream) SetWriteDeadline(time.Time) error { return nil }
func (*pipeStream) Protocol() protocol.ID            { return wire.RelayID }
func (s *pipeStream) Conn() network.Conn             { return pipeConn{peer: s.peer} }

type pipeConn struct {
	network.Conn
	peer peer.ID
}

func (c pipeConn) RemotePeer() peer.ID { return c.peer }
