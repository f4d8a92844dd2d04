// Package socket tunes the TCP sockets under libp2p connections. It changes
// nothing on the wire, and on systems other than Linux nothing at all.
package socket

import (
	"context"
	"net"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
)

// Noise is noise.New, with cheaper system calls on inbound TCP connections. The
// handshake is the one place where libp2p lets a socket be wrapped.
func Noise(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (sec.SecureTransport, error) {
	transport, err := noise.New(id, key, muxers)
	if err != nil {
		return nil, err
	}
	return directNoise{transport}, nil
}

type directNoise struct{ sec.SecureTransport }

func (n directNoise) SecureInbound(ctx context.Context, conn net.Conn, remote peer.ID) (sec.SecureConn, error) {
	return n.SecureTransport.SecureInbound(ctx, direct(conn), remote)
}
