package mail_test

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const shortTimeout = 3 * time.Second

func expectClosed(t *testing.T, socket net.Conn) {
	t.Helper()
	_ = socket.SetReadDeadline(time.Now().Add(patience))
	if _, err := io.Copy(io.Discard, socket); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection is still open")
	}
}

// cutShort sends only the start of what is written to it, once it is told to.
type cutShort struct {
	net.Conn
	limit int
}

func (c *cutShort) Write(data []byte) (int, error) {
	if c.limit == 0 {
		return c.Conn.Write(data)
	}
	_, err := c.Conn.Write(data[:c.limit])
	return len(data), err
}

func TestBadPacketsEndTheConnectionWithAReason(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{})
	for name, c := range map[string]struct {
		code   uint64
		packet any
	}{
		"malformed envelopes":    {messagesCode, rlp.RawValue{0xc9, 1}},
		"a topic of three bytes": {messagesCode, list{list{now() + 9, uint(9), "abc", "data", uint(0)}}},
		"8,193 envelopes":        {messagesCode, make([]mail.Envelope, 8193)},
		"a short bloom filter":   {updateCode, list{list{uint(1), make([]byte, 63)}}},
		"inflates past 1 MiB":    {statusCode + 99, rlp.RawValue(make([]byte, 1<<20+1))},
	} {
		t.Run(name, func(t *testing.T) {
			p := join(t, n.URL())
			p.send(c.code, c.packet)
			p.expectDisconnect(p2p.DiscProtocolError)
		})
	}
	t.Run("the header of a huge frame", func(t *testing.T) {
		socket := &cutShort{Conn: openSocket(t, n.URL())}
		p := shakeHands(t, socket, enode.MustParse(n.URL()).Pubkey(), greeting{uncompressed: true}).greet(list{})
		socket.limit = 32
		p.send(messagesCode, make([]byte, 3<<20))
		p.expectDisconnect(p2p.DiscProtocolError)
	})
	t.Run("exactly 1 MiB is allowed", func(t *testing.T) {
		p := connect(t, n.URL(), greeting{uncompressed: true}).greet(list{})
		for size := 1 << 17; size <= 1<<20; size += 1 << 17 {
			p.send(statusCode+99, rlp.RawValue(make([]byte, size)))
		}
		p.settle()
	})
	t.Run("envelopes before the Status", func(t *testing.T) {
		p := connect(t, n.URL(), greeting{})
		p.expect(statusCode)
		p.send(messagesCode, list{})
		p.expectDisconnect(p2p.DiscProtocolError)
	})
	t.Run("another capability", func(t *testing.T) {
		connect(t, n.URL(), greeting{capabilities: []p2p.Cap{{Name: "shh", Version: 6}}}).expectDisconnect(p2p.DiscUselessPeer)
	})
	t.Run("not RLPx", func(t *testing.T) {
		socket := openSocket(t, n.URL())
		must(io.WriteString(socket, "GET / HTTP/1.1\r\n\r\n"))
		expectClosed(t, socket)
	})
	n.wantMetric("disconnects_total{oversized}", 2)
	n.wantMetric("disconnects_total{malformed}", 5)
}

func TestPeersThatNeverGetGoingAreDropped(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{}.WithTimeouts(shortTimeout, 0))
	mute, noStatus := openSocket(t, n.URL()), connect(t, n.URL(), greeting{})
	noStatus.expect(statusCode)
	noStatus.send(pongCode, list{}) // a sign of life, and no Status
	noStatus.expectDisconnect(p2p.DiscReadTimeout)
	expectClosed(t, mute)
	n.wantMetric("disconnects_total{no_status}", 1)
	n.wantMetric("peers{}", 0)
}

func TestIdleSocketsDoNotKeepAClientOut(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{}.WithTimeouts(time.Hour, 0))
	var idle []net.Conn
	for range 100 {
		idle = append(idle, openSocket(t, n.URL()))
	}
	join(t, n.URL()).post(envelope(chat, 50))
	for _, socket := range idle[:100-64] {
		expectClosed(t, socket)
	}
}

func TestAVanishedPeerGivesBackItsSeatAndItsSession(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{}.WithTimeouts(0, shortTimeout))
	heard := make(chan mail.Envelope, 1)
	idle := dial(t, n.URL(), mail.ClientConfig{Deliver: func(e mail.Envelope) { heard <- e }})
	vanished := join(t, n.URL())
	n.wantSessions(2)
	vanished.expectDisconnect(p2p.DiscReadTimeout) // it answers no ping
	n.wantMetric("peers{}", 1)
	n.wantSessions(1)

	sent := envelope(chat, 50)
	join(t, n.URL()).post(sent)
	wantEnvelopes(t, []mail.Envelope{take(t, heard)}, []mail.Envelope{sent})
	if err := idle.Err(); err != nil {
		t.Errorf("a peer that answers pings was dropped: %v", err)
	}
}

func TestAPeerThatReturnsTakesOverItsSeatAndGetsWhatItMissed(t *testing.T) {
	t.Parallel()
	n := startPatient(t, mail.Config{MaxPeers: 2})
	sender, phone := join(t, n.URL()), greeting{key: must(crypto.GenerateKey())}
	old := connect(t, n.URL(), phone).greet(list{})
	current := connect(t, n.URL(), phone).greet(list{})
	old.expectDisconnect(p2p.DiscAlreadyConnected)
	first, missed := envelope(chat, 50), envelope(chat, 50)
	sender.post(first)
	wantEnvelopes(t, current.receive(1), []mail.Envelope{first})
	n.wantSessions(2)

	_ = current.socket.Close()
	n.wantMetric("peers{}", 1)
	sender.post(missed)
	back := connect(t, n.URL(), phone)
	back.expect(statusCode)
	back.send(statusCode, list{})
	wantEnvelopes(t, back.receive(1), []mail.Envelope{missed})
}

func TestPeersBeyondTheLimitsAreToldSo(t *testing.T) {
	t.Parallel()
	for label, config := range map[string]mail.Config{
		"too_many_peers":            {MaxPeers: 2, MaxPeersPerAddress: 1, NoRateLimit: true},
		"too_many_peers_at_address": {MaxPeersPerAddress: 2},
	} {
		t.Run(label, func(t *testing.T) {
			n := start(t, config)
			first, _ := join(t, n.URL()), join(t, n.URL())
			if _, err := mail.Dial(t.Context(), n.URL(), mail.ClientConfig{}); err == nil || !strings.Contains(err.Error(), "too many peers") {
				t.Errorf("the third peer got %v", err)
			}
			n.wantMetric("disconnects_total{"+label+"}", 1)
			_ = first.socket.Close()
			eventually(t, "a free seat", func() bool { return len(n.Peers()) == 1 })
			join(t, n.URL())
		})
	}
}

func TestAPeerThatNeverReadsIsCutOffAndDelaysNobody(t *testing.T) {
	t.Parallel()
	n := startWith(t, supervisor.Config{NoStore: true, Limits: actors.Limits{PeerQueueBytes: 1 << 20}}, mail.Config{MinPoW: -1, NoRateLimit: true})
	stalled, sender, reader := join(t, n.URL()), join(t, n.URL()), join(t, n.URL())
	for sent := 0; len(n.Peers()) == 3; sent++ {
		if sent == 400 {
			t.Fatal("100 MiB wait for one peer")
		}
		e := envelope(chat, 256<<10)
		sender.post(e)
		wantEnvelopes(t, reader.receive(1), []mail.Envelope{e})
	}
	n.wantMetric("disconnects_total{slow_consumer}", 1)
	n.wantSessions(2)
	expectClosed(t, stalled.socket)
}

func TestAPeerThatNeverReadsItsHistoryIsCutOff(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), MinPoW: -1}.WithTimeouts(0, shortTimeout))
	stalled := join(t, n.URL())
	stalled.post(envelope(chat, 1_000_000))
	for range 30 {
		stalled.request(statusShape(), secret(), ask{bloom: fullBloom()})
	}
	eventually(t, "the cut-off", func() bool {
		_, _ = stalled.frames.Write(pongCode, []byte{1, 0, 0xc0}) // so that it is not dropped for silence
		return len(n.Peers()) == 0
	})
	n.wantMetric("disconnects_total{stalled}", 1)
	if !n.PageMemoryIsFree() {
		t.Error("its page is still held")
	}
}

func TestRequestsAreRefusedWhilePagesFillTheirMemory(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret()})
	p, release := join(t, n.URL()), n.FillPageMemory()
	p.expectFailure(p.request(statusShape(), secret(), ask{bloom: fullBloom()}), "busy")
	release()
	p.page(statusShape(), ask{bloom: fullBloom()})
}

func TestAFloodOfPacketsIsReadSlowly(t *testing.T) {
	t.Parallel()
	p, began := join(t, start(t, mail.Config{}).URL()), time.Now()
	for range 4096 {
		p.send(statusCode+99, list{})
	}
	p.settle()
	if took := time.Since(began); took < 900*time.Millisecond {
		t.Errorf("4,096 packets were read in %v, at a limit of 2,048 at once and as many a second", took)
	}
}

func TestAllPeersConnectAtOnce(t *testing.T) {
	t.Parallel()
	const count = 100
	n := start(t, mail.Config{NoRateLimit: true})
	heard := make(chan mail.Envelope, count)
	var dialling sync.WaitGroup
	for range count {
		dialling.Go(func() {
			client, err := mail.Dial(t.Context(), n.URL(), mail.ClientConfig{Deliver: func(e mail.Envelope) { heard <- e }})
			if err != nil {
				t.Error(err)
				return
			}
			t.Cleanup(func() { _ = client.Close() })
		})
	}
	dialling.Wait()
	join(t, n.URL()).post(envelope(chat, 50))
	for range count {
		take(t, heard)
	}
}

func TestBadConfigIsNamed(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{})
	taken, _ := enode.MustParse(n.URL()).TCPEndpoint()
	for want, config := range map[string]mail.Config{
		"no address":                {},
		"in use":                    {Address: taken.String()},
		"key is 26 bytes, not 32":   {Address: anyPort, Key: []byte(rand.Text())},
		"key is 0 bytes, not 32":    {Address: anyPort, Key: []byte{}},
		"not a secp256k1 key":       {Address: anyPort, PrivateKey: make([]byte, 32)},
		"negative":                  {Address: anyPort, MaxPeers: -1},
		"does not serve":            {Address: anyPort, Bridge: true, BridgePubsubTopic: "/waku/2/rs/9/9"},
		"metrics: duplicate metric": {Address: anyPort, Registerer: n.registry},
	} {
		if _, err := mail.Listen(config, n.service); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
