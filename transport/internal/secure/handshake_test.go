package secure

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	flynn "github.com/flynn/noise"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/security/noise/pb"
)

func TestGoLibp2pConnectsWithEveryKindOfKeyOnEitherSide(t *testing.T) {
	var keys []crypto.PrivKey
	for _, kind := range crypto.KeyTypes {
		keys = append(keys, newKey(kind))
	}
	sent := make([]byte, 2*maxPlaintext+1)
	_, _ = rand.Read(sent)
	for _, ours := range keys {
		node := must(unlogged("/noise", ours, nil))
		for _, theirs := range keys {
			pipe, result := call(t.Context(), t, node, "")
			stock, err := must(noise.New("/noise", theirs, nil)).SecureOutbound(t.Context(), pipe, idOf(ours))
			got := <-result
			if err := errors.Join(err, got.err); err != nil {
				t.Fatalf("%v to %v: %v", theirs.Type(), ours.Type(), err)
			}
			if got.conn.LocalPeer() != idOf(ours) || got.conn.RemotePeer() != idOf(theirs) || !got.conn.RemotePublicKey().Equals(theirs.GetPublic()) {
				t.Errorf("%v to %v: the node has other identities", theirs.Type(), ours.Type())
			}
			for from, to := range map[io.Writer]io.Reader{stock: got.conn, got.conn: stock} {
				written := make(chan int)
				go func() { written <- must(from.Write(sent)) }()
				if !bytes.Equal(must(io.ReadAll(io.LimitReader(to, int64(len(sent))))), sent) || <-written != len(sent) {
					t.Errorf("%v to %v: other bytes came", theirs.Type(), ours.Type())
				}
			}
		}
	}
}

func TestTheMuxerIsTheOneThatGoLibp2pWouldChoose(t *testing.T) {
	key := newKey(crypto.Ed25519)
	nodes := []sec.SecureTransport{must(unlogged("/noise", key, muxers("/a", "/b"))), must(noise.New("/noise", key, muxers("/a", "/b")))}
	for _, c := range []struct {
		offers []protocol.ID
		want   protocol.ID
	}{
		{nil, ""}, {[]protocol.ID{"/c"}, ""}, {[]protocol.ID{"/a", "/b"}, "/a"}, {[]protocol.ID{"/c", "/b", "/a"}, "/b"},
		{slices.Repeat([]protocol.ID{"/b"}, 100), "/b"}, {slices.Repeat([]protocol.ID{"/b"}, 101), ""},
	} {
		for _, node := range nodes {
			pipe, result := call(t.Context(), t, node, "")
			theirs := must(must(noise.New("/noise", key, muxers(c.offers...))).SecureOutbound(t.Context(), pipe, idOf(key))).ConnState()
			ours := (<-result).conn.ConnState()
			if ours.StreamMultiplexer != c.want || ours.UsedEarlyMuxerNegotiation != (c.want != "") || len(c.offers) <= maxOffers && theirs != ours {
				t.Errorf("%T, %d offers: it has %+v and the peer %+v, want %q", node, len(c.offers), ours, theirs, c.want)
			}
		}
	}
}

func TestEachHandshakeHasANewEphemeralKey(t *testing.T) {
	node := newNode()
	first, second := newCaller(t, node, "").begin().state, newCaller(t, node, "").begin().state
	if bytes.Equal(first.PeerEphemeral(), second.PeerEphemeral()) || bytes.Equal(first.PeerEphemeral(), first.PeerStatic()) {
		t.Error("a key was used twice")
	}
}

func TestAPeerThatCannotProveItsIdentityIsRefused(t *testing.T) {
	node := newNode()
	honest := newCaller(t, node, "")
	if got := honest.shake(); got.err != nil || got.conn.RemotePeer() != idOf(honest.identity) {
		t.Fatalf("an honest peer got %+v", got)
	}
	spoilers := map[string]func(*pb.NoiseHandshakePayload){
		"no key":                    func(p *pb.NoiseHandshakePayload) { p.IdentityKey = nil },
		"half a key":                func(p *pb.NoiseHandshakePayload) { p.IdentityKey = p.IdentityKey[:20] },
		"no signature":              func(p *pb.NoiseHandshakePayload) { p.IdentitySig = nil },
		"a changed signature":       func(p *pb.NoiseHandshakePayload) { p.IdentitySig[7] ^= 1 },
		"another's key and its own": func(p *pb.NoiseHandshakePayload) { p.IdentityKey = honest.payload.IdentityKey },
		"all that another has sent": func(p *pb.NoiseHandshakePayload) {
			p.IdentityKey, p.IdentitySig = honest.payload.IdentityKey, honest.payload.IdentitySig
		},
	}
	for _, kind := range crypto.KeyTypes {
		key := newKey(kind)
		spoilers[fmt.Sprint("other text signed by ", key.Type())] = func(p *pb.NoiseHandshakePayload) {
			p.IdentityKey, p.IdentitySig = must(crypto.MarshalPublicKey(key.GetPublic())), must(key.Sign([]byte("other text")))
		}
	}
	for name, spoil := range spoilers {
		c := newCaller(t, node, "")
		spoil(c.payload)
		if got := c.shake(); got.err == nil {
			t.Errorf("%s: let in as %s", name, got.conn.RemotePeer())
		} else if _, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("%s: the connection was not closed: %v", name, err)
		}
	}
	got := newCaller(t, node, idOf(honest.identity)).shake()
	if _, is := errors.AsType[sec.ErrPeerIDMismatch](got.err); !is {
		t.Errorf("a peer that was not expected got %+v", got)
	}
	c := newCaller(t, node, "").begin()
	if c.sendLast(c.next(bytes.Repeat([]byte{0xff}, 65535-64))); (<-c.result).err == nil {
		t.Error("the largest payload, of no protobuf, was let in")
	}
}

func TestABadFirstMessageGetsNoAnswer(t *testing.T) {
	node := newNode()
	for name, message := range map[string][]byte{
		"empty": {}, "short": bytes.Repeat([]byte{9}, keySize-1),
		"a key of order 2": make([]byte, keySize), "a key of order 4": append([]byte{1}, make([]byte, keySize-1)...),
	} {
		pipe, result := call(t.Context(), t, node, "")
		must(pipe.Write(withLength(message)))
		if n, err := pipe.Read(make([]byte, 1)); n > 0 || !errors.Is(err, io.EOF) || (<-result).err == nil {
			t.Errorf("%s: %d bytes came back: %v", name, n, err)
		}
	}
}

// laxCurve gives a static key with no private part the secret that all keys of low order share.
type laxCurve struct{ flynn.DHFunc }

func (c laxCurve) DH(private, public []byte) ([]byte, error) {
	if private == nil {
		return make([]byte, keySize), nil
	}
	return c.DHFunc.DH(private, public)
}

// Anyone could use the signature of such a key, since it takes no secret to hold it.
func TestASignedStaticKeyOfLowOrderIsRefused(t *testing.T) {
	for _, first := range []byte{0, 1} {
		static := flynn.DHKey{Public: append([]byte{first}, make([]byte, keySize-1)...)}
		if got := newCallerWith(t, newNode(), "", laxCurve{flynn.DH25519}, static).shake(); got.err == nil {
			t.Errorf("let in with the key %x", static.Public)
		}
	}
}

type panicking struct{ net.Conn }

func (panicking) Read([]byte) (int, error) { panic("out of range") }

func TestAPanicEndsItsHandshakeAndIsLoggedButNotEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		node := must(Noise(slog.New(slog.NewTextHandler(&log, nil)))("/noise", newKey(crypto.Ed25519), nil))
		for range 3 {
			theirs, ours := net.Pipe()
			if _, err := node.SecureInbound(t.Context(), panicking{ours}, ""); err == nil {
				t.Fatal("the handshake succeeded")
			}
			if _, err := theirs.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Errorf("the connection was not closed: %v", err)
			}
		}
		if text := log.String(); strings.Count(text, "out of range") != 1 || !strings.Contains(text, "panicking.Read") {
			t.Errorf("the log has %q, want the cause once, with its stack", text)
		}
	})
}

func TestALastMessageThatIsChangedOrCutAtAnyByteIsRefused(t *testing.T) {
	node := newNode()
	for at := range len(newCaller(t, node, "").begin().third()) {
		for name, spoil := range map[string]func([]byte) []byte{
			"changed": func(message []byte) []byte { message[at] ^= 1; return message },
			"cut":     func(message []byte) []byte { return message[:at] },
		} {
			c := newCaller(t, node, "").begin()
			if c.sendLast(spoil(c.third())); (<-c.result).err == nil {
				t.Errorf("let in though %s at %d", name, at)
			}
		}
	}
}

func TestAPeerMaySendOneByteAtATime(t *testing.T) {
	c := newCaller(t, newNode(), "")
	for single := range slices.Chunk(c.next(nil), 1) {
		must(c.Write(single))
	}
	c.readSecond()
	go c.sendLast(slices.Collect(slices.Chunk(slices.Concat(c.third(), c.seal("one"), c.seal(""), c.seal("two")), 1))...)
	got := <-c.result
	if text, err := io.ReadAll(must(got.conn, got.err)); string(text) != "onetwo" || err != nil {
		t.Errorf("read %q: %v", text, err)
	}
}

func TestAStalledHandshakeEndsWithItsContext(t *testing.T) {
	node, first := newNode(), withLength(append([]byte{9}, make([]byte, keySize-1)...))
	for name, stall := range map[string]func(io.ReadWriter){
		"silent":          func(io.ReadWriter) {},
		"half a message":  func(pipe io.ReadWriter) { must(pipe.Write(first[:9])) },
		"takes no answer": func(pipe io.ReadWriter) { must(pipe.Write(first)) },
		"no last message": func(pipe io.ReadWriter) { must(pipe.Write(first)); must(pipe.Read(make([]byte, 1024))) },
	} {
		for _, cancelled := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
				defer cancel()
				began, wantAfter := time.Now(), 15*time.Second
				pipe, result := call(ctx, t, node, "")
				if stall(pipe); cancelled {
					wantAfter = time.Second
					time.AfterFunc(wantAfter, cancel)
				}
				err := (<-result).err
				isTimeout := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
				if time.Since(began) != wantAfter || isTimeout == cancelled || errors.Is(err, context.Canceled) != cancelled {
					t.Errorf("%s, cancelled %t: after %v: %v", name, cancelled, time.Since(began), err)
				}
				if _, err := pipe.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
					t.Errorf("%s: the connection was not closed: %v", name, err)
				}
			})
		}
	}
}

func TestAConnectionOutlivesItsHandshakesContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := newKey(crypto.Ed25519)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		pipe, result := call(ctx, t, must(unlogged("/noise", key, nil)), "")
		stock := must(must(noise.New("/noise", key, nil)).SecureOutbound(t.Context(), pipe, idOf(key)))
		time.AfterFunc(time.Minute, func() { _, _ = stock.Write([]byte("late")) })
		if n, err := (<-result).conn.Read(make([]byte, 9)); n != 4 || err != nil {
			t.Errorf("read %d: %v", n, err)
		}
	})
}
