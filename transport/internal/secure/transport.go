// Package secure answers libp2p's Noise handshake, and carries the connection after it. On the wire
// it is go-libp2p's, with half the curve operations, no signing, and no buffer for an idle peer.
package secure

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"time"

	flynn "github.com/flynn/noise"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/security/noise/pb"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"
)

// transport leaves outbound connections, which are few, to go-libp2p.
type transport struct {
	sec.SecureTransport
	id     peer.ID
	muxers []protocol.ID
	// static serves every handshake, as the specification allows, and is never stored.
	// Forward secrecy rests on the ephemeral key, which is new each time.
	static flynn.DHKey
	// credentials has the identity key, its signature of the static key, and the muxers.
	credentials []byte

	log      *slog.Logger
	crashLog rate.Sometimes
}

// Noise returns what stands in for go-libp2p's noise.New. Inbound connections should read ahead,
// since each message takes two reads.
func Noise(log *slog.Logger) func(protocol.ID, crypto.PrivKey, []upgrader.StreamMuxer) (sec.SecureTransport, error) {
	return func(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (sec.SecureTransport, error) {
		return newTransport(log, id, key, muxers)
	}
}

func newTransport(log *slog.Logger, id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (sec.SecureTransport, error) {
	stock, err := noise.New(id, key, muxers)
	if err != nil {
		return nil, err
	}
	t := &transport{SecureTransport: stock, log: log, crashLog: rate.Sometimes{Interval: time.Minute}}
	for _, muxer := range muxers {
		t.muxers = append(t.muxers, muxer.ID)
	}
	if t.id, err = peer.IDFromPrivateKey(key); err != nil {
		return nil, err
	}
	if t.static, err = suite.GenerateKeypair(rand.Reader); err != nil {
		return nil, err
	}
	if t.credentials, err = t.sign(key); err != nil {
		return nil, fmt.Errorf("signing the Noise key: %w", err)
	}
	return t, nil
}

func (t *transport) sign(identity crypto.PrivKey) ([]byte, error) {
	public, err := crypto.MarshalPublicKey(identity.GetPublic())
	if err != nil {
		return nil, err
	}
	signature, err := identity.Sign(signedText(t.static.Public))
	if err != nil {
		return nil, err
	}
	return proto.Marshal(&pb.NoiseHandshakePayload{
		IdentityKey: public, IdentitySig: signature, Extensions: &pb.NoiseExtensions{StreamMuxers: protocol.ConvertToStrings(t.muxers)},
	})
}

// signedText is what an identity signs to own a static key.
func signedText(static []byte) []byte { return append([]byte("noise-libp2p-static-key:"), static...) }

// SecureInbound takes any peer if none is expected. If it fails, it closes the connection.
func (t *transport) SecureInbound(ctx context.Context, insecure net.Conn, expected peer.ID) (sec.SecureConn, error) {
	if deadline, has := ctx.Deadline(); has && insecure.SetDeadline(deadline) == nil {
		defer func() { _ = insecure.SetDeadline(time.Time{}) }() // That fails only once it is closed.
	}
	spare := context.AfterFunc(ctx, func() { _ = insecure.Close() })
	c := &conn{Conn: insecure, local: t.id}
	err := t.respond(c, expected)
	if !spare() {
		err = ctx.Err()
	}
	if err != nil {
		_ = insecure.Close() // It is lost either way.
		return nil, err
	}
	return c, nil
}
