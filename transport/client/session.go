package client

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

// session is the multiplexed connection beneath a Conn.
type session struct {
	socket net.Conn
	muxed  network.MuxedConn
	// reach is how far the node's word on other nodes goes.
	reach  book.Reach
	spoken sync.Map // by protocol id, whether the node accepted it
	// bulk counts the bytes of pushes, requests and answers.
	bulk atomic.Uint64
}

func (s *session) open(ctx context.Context, protocolID protocol.ID) (network.MuxedStream, error) {
	spoken, tried := s.spoken.Load(protocolID)
	if tried && !spoken.(bool) {
		return nil, unsupportedError(protocolID)
	}
	stream, err := s.muxed.OpenStream(ctx)
	if err != nil {
		return nil, err
	}
	if tried {
		return optimisticStream{stream, multistream.NewMSSelect(stream, protocolID)}, nil
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := multistream.SelectProtoOrFail(protocolID, stream); err != nil {
		_ = stream.Reset()
		if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
			s.spoken.Store(protocolID, false)
			return nil, unsupportedError(protocolID)
		}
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
