package secure

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"testing"

	"github.com/flynn/noise"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise/pb"
	"google.golang.org/protobuf/proto"
)

// must is for calls that fail only if the test is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey(kind int) crypto.PrivKey {
	key, _, err := crypto.GenerateKeyPair(kind, 2048)
	return must(key, err)
}

func idOf(key crypto.PrivKey) peer.ID { return must(peer.IDFromPrivateKey(key)) }

func muxers(ids ...protocol.ID) (all []upgrader.StreamMuxer) {
	for _, id := range ids {
		all = append(all, upgrader.StreamMuxer{ID: id})
	}
	return all
}

var unlogged = Noise(slog.New(slog.DiscardHandler))

func newNode() sec.SecureTransport {
	return must(unlogged("/noise", newKey(crypto.Ed25519), muxers("/a", "/b")))
}

type outcome struct {
	conn sec.SecureConn
	err  error
}

// call returns the peer's end of a pipe, on which each write is read by itself, and what the node makes of it.
func call(ctx context.Context, t *testing.T, node sec.SecureTransport, expected peer.ID) (net.Conn, <-chan outcome) {
	theirs, ours := net.Pipe()
	t.Cleanup(func() { _ = theirs.Close() })
	result := make(chan outcome, 1)
	go func() {
		conn, err := node.SecureInbound(ctx, ours, expected)
		result <- outcome{conn, err}
	}()
	return theirs, result
}

// caller plays the initiator by hand, with the library's own X25519, so that it can break any rule.
type caller struct {
	net.Conn
	result   <-chan outcome
	identity crypto.PrivKey
	state    *noise.HandshakeState
	payload  *pb.NoiseHandshakePayload
	in, out  *noise.CipherState
}

func newCaller(t *testing.T, node sec.SecureTransport, expected peer.ID) *caller {
	return newCallerWith(t, node, expected, noise.DH25519, must(noise.DH25519.GenerateKeypair(rand.Reader)))
}

func newCallerWith(t *testing.T, node sec.SecureTransport, expected peer.ID, curve noise.DHFunc, static noise.DHKey) *caller {
	c := &caller{identity: newKey(crypto.Ed25519)}
	c.Conn, c.result = call(t.Context(), t, node, expected)
	c.state = must(noise.NewHandshakeState(noise.Config{
		CipherSuite: noise.NewCipherSuite(curve, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:     noise.HandshakeXX, Initiator: true, StaticKeypair: static,
	}))
	c.payload = &pb.NoiseHandshakePayload{
		IdentityKey: must(crypto.MarshalPublicKey(c.identity.GetPublic())),
		IdentitySig: must(c.identity.Sign([]byte("noise-libp2p-static-key:" + string(static.Public)))),
	}
	return c
}

func withLength(message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
}

func (c *caller) next(payload []byte) []byte {
	message, out, in, err := c.state.WriteMessage(nil, payload)
	c.in, c.out = in, out
	return withLength(must(message, err))
}

func (c *caller) readMessage() []byte {
	length := must(io.ReadAll(io.LimitReader(c, lengthSize)))
	return must(io.ReadAll(io.LimitReader(c, int64(binary.BigEndian.Uint16(length)))))
}

func (c *caller) readSecond() {
	payload, _, _, err := c.state.ReadMessage(nil, c.readMessage())
	must(payload, err)
}

// begin exchanges two messages.
func (c *caller) begin() *caller {
	must(c.Write(c.next(nil)))
	c.readSecond()
	return c
}

func (c *caller) third() []byte { return c.next(must(proto.Marshal(c.payload))) }

func (c *caller) shake() outcome {
	must(c.Write(c.begin().third()))
	return <-c.result
}

func (c *caller) seal(text string) []byte {
	return withLength(must(c.out.Encrypt(nil, nil, []byte(text))))
}

// sendLast writes as much as the node takes, and hangs up.
func (c *caller) sendLast(parts ...[]byte) {
	for _, part := range parts {
		_, _ = c.Write(part)
	}
	_ = c.Close()
}
