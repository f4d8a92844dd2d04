package mux

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const proposal, request = "\x03/p\n", "request"

// negotiate answers as a libp2p host does, with pauses in which any write could leave.
func negotiate(t *testing.T, p *puppet, sent string) network.MuxedStream {
	p.send(frame{id: p.open(0)}, []byte(sent))
	synctest.Wait()
	s, err := p.conn.AcceptStream()
	check(t, err)
	synctest.Wait()
	say(t, s, MultistreamHeader)
	if sent != MultistreamHeader {
		_, err = io.ReadFull(s, make([]byte, len(MultistreamHeader+proposal)))
		check(t, err)
		say(t, s, proposal)
	}
	return s
}

func say(t *testing.T, s network.MuxedStream, text string) {
	_, err := io.WriteString(s, text)
	check(t, err)
	synctest.Wait()
}

func wantWritten(t *testing.T, p *puppet, writes int) {
	t.Helper()
	synctest.Wait()
	p.conn.mu.Lock()
	defer p.conn.mu.Unlock()
	if p.served.writes != writes || (p.conn.outbox.size > 0) != (writes == 0) {
		t.Fatalf("%d writes, not %d, and %d bytes wait", p.served.writes, writes, p.conn.outbox.size)
	}
}

func TestANegotiationLeavesWithItsReply(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		s := negotiate(t, p, MultistreamHeader+proposal+request)
		wantWritten(t, p, 0)
		say(t, s, "reply")
		wantWritten(t, p, 1)
	})
}

func TestANegotiationDoesNotWaitLongForItsReply(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		negotiate(t, p, MultistreamHeader+proposal+request)
		time.Sleep(maxDelay)
		wantWritten(t, p, 1)
	})
}

func TestAPeerThatAwaitsTheNegotiationGetsItAtOnce(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		negotiate(t, p, MultistreamHeader+proposal)
		wantWritten(t, p, 1)
	})
}

func TestAnMplexProbeIsAnsweredAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPuppet(t, Mplex(Config{})).listen()
		negotiate(t, p, MultistreamHeader)
		wantWritten(t, p, 1)
	})
}
