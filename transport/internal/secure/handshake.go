package secure

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/flynn/noise"
	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/security/noise/pb"
	"google.golang.org/protobuf/proto"
)

const (
	// maxOffers is the longest list of muxers that is looked at.
	maxOffers = 100
	// answerOverhead is the second message without its payload: two keys and two tags.
	answerOverhead = 2*keySize + 2*tagSize
)

var errBadSignature = errors.New("the peer's identity has not signed its Noise key")

// respond plays the responder in the pattern XX, and leaves the connection ready for use.
func (t *transport) respond(c *conn, expected peer.ID) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // A stranger's bytes go through several parsers here.
			err = fmt.Errorf("panic in the Noise handshake: %v", cause)
			t.crashLog.Do(func() {
				t.log.Error("a Noise handshake crashed", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			})
		}
	}()
	state, err := noise.NewHandshakeState(noise.Config{CipherSuite: suite, Pattern: noise.HandshakeXX, StaticKeypair: t.static})
	if err != nil {
		return err
	}
	if _, err := c.hear(state); err != nil {
		return fmt.Errorf("the first Noise message: %w", err)
	}
	if err := c.answer(state, t.credentials); err != nil {
		return fmt.Errorf("the second Noise message: %w", err)
	}
	payload, err := c.hear(state)
	if err != nil {
		return fmt.Errorf("the third Noise message: %w", err)
	}
	theirs := &pb.NoiseHandshakePayload{}
	if err := proto.Unmarshal(payload, theirs); err != nil {
		return fmt.Errorf("the peer's Noise payload: %w", err)
	}
	c.muxer = t.chooseMuxer(theirs.GetExtensions().GetStreamMuxers())
	c.remote, c.remoteKey, err = authenticate(theirs, state.PeerStatic(), expected)
	return err
}

// hear returns the payload of a handshake message. The last one brings the connection's ciphers.
func (c *conn) hear(state *noise.HandshakeState) (payload []byte, err error) {
	message, err := c.readMessage()
	if err != nil {
		return nil, err
	}
	defer pool.Put(message)
	payload, c.in.cipher, c.out.cipher, err = state.ReadMessage(nil, message)
	return payload, err
}

func (c *conn) answer(state *noise.HandshakeState, payload []byte) error {
	buffer := pool.Get(lengthSize + answerOverhead + len(payload))
	defer pool.Put(buffer)
	message, _, _, err := state.WriteMessage(buffer[:lengthSize], payload)
	if err != nil {
		return err
	}
	return c.writeMessage(message)
}

// authenticate returns the identity that has signed the static key which the peer has proved to hold.
func authenticate(theirs *pb.NoiseHandshakePayload, static []byte, expected peer.ID) (peer.ID, crypto.PubKey, error) {
	key, err := crypto.UnmarshalPublicKey(theirs.GetIdentityKey())
	if err != nil {
		return "", nil, fmt.Errorf("the peer's identity key: %w", err)
	}
	id, err := peer.IDFromPublicKey(key)
	if err != nil {
		return "", nil, err
	}
	if expected != "" && id != expected {
		return "", nil, sec.ErrPeerIDMismatch{Expected: expected, Actual: id}
	}
	if signed, err := key.Verify(signedText(static), theirs.GetIdentitySig()); err != nil || !signed {
		return "", nil, errors.Join(errBadSignature, err)
	}
	return id, key, nil
}

// chooseMuxer goes by the peer's order. With none in common, the two negotiate after the handshake.
func (t *transport) chooseMuxer(offers []string) protocol.ID {
	if len(offers) > maxOffers {
		return ""
	}
	for _, offer := range offers {
		if i := slices.Index(t.muxers, protocol.ID(offer)); i >= 0 {
			return t.muxers[i]
		}
	}
	return ""
}
