package client

import (
	"context"
	"io"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

// opener opens streams to one node. Its error for a protocol that the node
// does not speak is multistream.ErrNotSupported.
type opener interface {
	open(ctx context.Context, protocolID protocol.ID) (network.MuxedStream, error)
}

// session is a connection of the client's own.
type session struct {
	socket net.Conn
	muxed  network.MuxedConn
	spoken sync.Map // the protocol ids that the node has accepted
}

func (s *session) open(ctx context.Context, protocolID protocol.ID) (network.MuxedStream, error) {
	stream, err := s.muxed.OpenStream(ctx)
	if err != nil {
		return nil, err
	}
	if _, known := s.spoken.Load(protocolID); known {
		return optimisticStream{stream, multistream.NewMSSelect(stream, protocolID)}, nil
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := multistream.SelectProtoOrFail(protocolID, stream); err != nil {
		_ = stream.Reset()
		return nil, err
	}
	s.spoken.Store(protocolID, true)
	return stream, nil
}

// close ends the socket first, so that nothing above it waits to say goodbye.
func (s *session) close() {
	_ = s.socket.Close()
	_ = s.muxed.Close()
}

// optimisticStream sends the protocol's name with the request, saving a round trip.
type optimisticStream struct {
	network.MuxedStream
	negotiating io.ReadWriter
}

func (s optimisticStream) Read(p []byte) (int, error)  { return s.negotiating.Read(p) }
func (s optimisticStream) Write(p []byte) (int, error) { return s.negotiating.Write(p) }

// borrowedHost opens streams on the caller's host.
type borrowedHost struct {
	host host.Host
	node peer.ID
}

func (b borrowedHost) open(ctx context.Context, protocolID protocol.ID) (network.MuxedStream, error) {
	return b.host.NewStream(ctx, b.node, protocolID)
}
