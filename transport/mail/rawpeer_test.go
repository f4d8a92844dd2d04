package mail_test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/binary"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/p2p/rlpx"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/transport/mail"
)

// This file is a Waku v1 peer that shares no code with the package under test.

// The packet codes, after the 16 of devp2p.
const (
	helloCode, disconnectCode, pingCode, pongCode = 0, 1, 2, 3

	statusCode, messagesCode, ackCode, responseCode, updateCode = 16, 17, 27, 28, 38
	completeCode, requestCode, p2pMessageCode                   = 141, 142, 143
)

// list is an RLP list, whose items go-ethereum encodes by reflection.
type list = []any

type rawPeer struct {
	t      testing.TB
	socket net.Conn
	frames *rlpx.Conn
}

// greeting is what a rawPeer says in its Hello. The zero value is status-go's.
type greeting struct {
	key          *ecdsa.PrivateKey
	uncompressed bool
	capabilities []p2p.Cap
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func encode(value any) []byte { return must(rlp.EncodeToBytes(value)) }

func openSocket(t testing.TB, url string) net.Conn {
	t.Helper()
	address, _ := enode.MustParse(url).TCPEndpoint()
	socket := must(net.Dial("tcp", address.String()))
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// connect goes as far as the exchange of Hellos.
func connect(t testing.TB, url string, g greeting) *rawPeer {
	t.Helper()
	socket := openSocket(t, url)
	return shakeHands(t, socket, enode.MustParse(url).Pubkey(), g)
}

func shakeHands(t testing.TB, socket net.Conn, dialled *ecdsa.PublicKey, g greeting) *rawPeer {
	t.Helper()
	p := &rawPeer{t: t, socket: socket, frames: rlpx.NewConn(socket, dialled)}
	if g.key == nil {
		g.key = must(crypto.GenerateKey())
	}
	if g.capabilities == nil {
		g.capabilities = []p2p.Cap{{Name: "waku", Version: 0}, {Name: "waku", Version: 1}}
	}
	version := uint(5)
	if g.uncompressed {
		version = 4
	}
	_ = socket.SetDeadline(time.Now().Add(patience))
	must(p.frames.Handshake(g.key))
	p.send(helloCode, list{version, "raw", g.capabilities, uint(0), crypto.FromECDSAPub(&g.key.PublicKey)[1:]})
	p.expect(helloCode)
	p.frames.SetSnappy(!g.uncompressed)
	return p
}

// join returns a waku/1 peer whose Status is in force.
func join(t testing.TB, url string, options ...any) *rawPeer {
	t.Helper()
	return connect(t, url, greeting{}).greet(options)
}

// noTopics is the option of a peer that wants no live traffic.
func noTopics() list { return list{uint(5), list{}} }

func (p *rawPeer) greet(status list) *rawPeer {
	p.t.Helper()
	p.expect(statusCode)
	p.send(statusCode, status)
	p.settle()
	return p
}

// settle returns once the other side has handled all that was sent, and fails
// if it had anything to say.
func (p *rawPeer) settle() {
	p.t.Helper()
	p.send(pingCode, list{})
	p.expect(pongCode)
}

func (p *rawPeer) send(code uint64, value any) {
	p.t.Helper()
	_ = p.socket.SetWriteDeadline(time.Now().Add(patience))
	if _, err := p.frames.Write(code, encode(value)); err != nil {
		p.t.Fatalf("sending packet %d: %v", code, err)
	}
}

// next returns the next packet that is not a ping.
func (p *rawPeer) next() (code uint64, body []byte) {
	p.t.Helper()
	_ = p.socket.SetReadDeadline(time.Now().Add(patience))
	for {
		code, body, _, err := p.frames.Read()
		switch {
		case err != nil:
			p.t.Fatalf("reading a packet: %v", err)
		case len(body) >= 1<<20:
			p.t.Fatalf("packet %d is %d bytes, which would make status-go disconnect", code, len(body))
		case code != pingCode:
			return code, bytes.Clone(body)
		}
	}
}

func (p *rawPeer) expect(want uint64) []byte {
	p.t.Helper()
	code, body := p.next()
	if code != want {
		p.t.Fatalf("got packet %d (%.100q), want %d", code, body, want)
	}
	return body
}

func (p *rawPeer) expectDisconnect(want p2p.DiscReason) {
	p.t.Helper()
	if got := decode[struct{ Reason p2p.DiscReason }](p.t, p.expect(disconnectCode)).Reason; got != want {
		p.t.Fatalf("disconnected with %q, want %q", got, want)
	}
}

func decode[T any](t testing.TB, body []byte) (value T) {
	t.Helper()
	if err := rlp.DecodeBytes(body, &value); err != nil {
		t.Fatalf("%.100x is not a %T: %v", body, value, err)
	}
	return value
}

// receive reads Messages packets until it has count envelopes.
func (p *rawPeer) receive(count int) (envelopes []mail.Envelope) {
	p.t.Helper()
	for len(envelopes) < count {
		envelopes = append(envelopes, decode[[]mail.Envelope](p.t, p.expect(messagesCode))...)
	}
	return envelopes
}

type refusal struct {
	Hash common.Hash
	Code uint
	Text string
}

// offer sends a Messages packet, and returns what the confirmation refuses.
func (p *rawPeer) offer(envelopes ...mail.Envelope) []refusal {
	p.t.Helper()
	p.send(messagesCode, envelopes)
	return p.confirmation(envelopes...)
}

func (p *rawPeer) confirmation(envelopes ...mail.Envelope) []refusal {
	p.t.Helper()
	type response struct {
		Version uint
		Body    struct {
			Batch    common.Hash
			Refusals []refusal
		}
	}
	batch, got := crypto.Keccak256Hash(encode(envelopes)), decode[response](p.t, p.expect(responseCode))
	if got.Version != 1 || got.Body.Batch != batch {
		p.t.Fatalf("confirmation %+v is not for batch %x", got, batch)
	}
	if len(got.Body.Refusals) == 0 && decode[common.Hash](p.t, p.expect(ackCode)) != batch {
		p.t.Fatal("the ack is for another batch")
	}
	return got.Body.Refusals
}

func (p *rawPeer) post(envelopes ...mail.Envelope) {
	p.t.Helper()
	if refusals := p.offer(envelopes...); len(refusals) > 0 {
		p.t.Fatalf("refused: %+v", refusals)
	}
}

// answer is what a mailserver sent for one request.
type answer struct {
	envelopes []mail.Envelope
	id, last  common.Hash
	cursor    []byte
	failure   string
}

// answer reads P2P Messages up to a Request Complete, which has to be a list if
// asList is set and a string otherwise.
func (p *rawPeer) answer(asList bool) (a answer) {
	p.t.Helper()
	code, body := p.next()
	for ; code == p2pMessageCode; code, body = p.next() {
		a.envelopes = append(a.envelopes, decode[[]mail.Envelope](p.t, body)...)
	}
	if code != completeCode {
		p.t.Fatalf("got packet %d (%x) in place of Request Complete", code, body)
	}
	if asList {
		fields := decode[[3][]byte](p.t, body)
		a.id, a.last, a.cursor = common.Hash(fields[0]), common.Hash(fields[1]), fields[2]
		return a
	}
	flat := decode[[]byte](p.t, body)
	if rest, failed := bytes.CutPrefix(flat, []byte("ERROR=")); failed {
		a.id, a.failure = common.Hash(rest), string(rest[32:])
		return a
	}
	if len(flat) != 64 && len(flat) != 100 {
		p.t.Fatalf("Request Complete is %d bytes, which status-go misreads", len(flat))
	}
	a.id, a.last, a.cursor = common.Hash(flat), common.Hash(flat[32:]), flat[64:]
	return a
}

// frame returns an envelope's plaintext, with a signature if signed is set.
func frame(payload []byte, signed bool) []byte {
	plain := slices.Concat([]byte{2}, binary.LittleEndian.AppendUint16(nil, uint16(len(payload))), payload, []byte("padding"))
	if !signed {
		return plain
	}
	plain[0] |= 4
	return append(plain, must(crypto.Sign(crypto.Keccak256(plain), must(crypto.GenerateKey())))...)
}

func encrypt(key, plain []byte) []byte {
	nonce := []byte(rand.Text()[:12])
	return append(must(cipher.NewGCM(must(aes.NewCipher(key)))).Seal(nil, nonce, plain, nil), nonce...)
}

// statusRequest wraps a payload as status-go does, and nimRequest as Nim clients do.
func statusRequest(key []byte, payload any) mail.Envelope {
	return mail.Envelope{Expiry: now() + 50, TTL: 50, Data: encrypt(key, frame(encode(payload), true))}
}

func nimRequest(key []byte, payload any) mail.Envelope {
	return mail.Envelope{Data: encrypt(key, frame(encode(payload), false))}
}

// goBloom is a bloom filter as status-go makes it: a later bit overwrites an
// earlier one in the same byte.
func goBloom(topic mail.Topic) []byte {
	bloom := make([]byte, 64)
	for i := range 3 {
		bit := int(topic[i]) + 256*int(topic[3]>>i&1)
		bloom[bit/8] = 1 << (bit % 8)
	}
	return bloom
}

func fullBloom() []byte { return bytes.Repeat([]byte{0xff}, 64) }
