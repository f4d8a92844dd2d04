package mux

import (
	"errors"
	"io"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

func TestVanishedPeerIsNoticed(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		began := time.Now()
		_, err := p.conn.AcceptStream()
		wantError(t, err, ErrSilent)
		if took := time.Since(began); took != 40*time.Second {
			t.Errorf("took %v", took)
		}
	})
}

func TestIdlePeerIsKept(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		server, client := connect(t, build(Config{}), build(Config{KeepAlive: 24 * time.Hour}))
		go echoAll(client)
		time.Sleep(time.Hour + time.Second)
		synctest.Wait()
		if left := len(server.(*Conn).streams) + len(client.(*Conn).streams); server.IsClosed() || client.IsClosed() || left != 0 {
			t.Errorf("closed: %v, with %d streams", server.IsClosed(), left)
		}
	})
}

func TestPeerThatNeverReadsIsCutOff(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{}))
		time.Sleep(3 * time.Second)
		s, err := p.conn.Open()
		check(t, err)
		began := time.Now()
		queued, err := s.Write(make([]byte, 1<<20))
		wantError(t, err, ErrStalled)
		if took := time.Since(began); took != 20*time.Second || queued > 4*outboxRoom {
			t.Errorf("took %v and queued %d bytes", took, queued)
		}
	})
}

func TestPeerThatProvokesAnswersAndReadsNoneIsCutOff(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{MaxStreams: 1}))
		var opens []byte
		for n := range uint64(outboxLimit / 3) {
			id, _ := p.framing.nthStream(n)
			opens = p.framing.appendHeader(opens, frame{id: id, flags: flagOpen})
		}
		_, _ = p.socket.Write(opens)
		wantError(t, p.fate(), &network.ConnError{ErrorCode: network.ConnResourceLimitExceeded})
	})
}

func TestStreamsAreBounded(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		for n := range 512 {
			p.open(n)
			_, err := p.conn.Open()
			check(t, err)
		}
		_, err := p.conn.Open()
		wantError(t, err, ErrTooManyStreams)
		surplus := p.open(512)
		if resets := p.take(flagReset); len(resets) != 1 || resets[0].id != surplus {
			t.Fatalf("resets: %v", resets)
		}
		s, err := p.conn.AcceptStream()
		check(t, err)
		check(t, s.Close())
		p.open(513)
		if resets := p.take(flagReset); len(resets) != 0 {
			t.Fatalf("the slot did not come back: %v", resets)
		}
	})
}

func TestStreamsResetBeforeTheyAreAcceptedAreBounded(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{MaxStreams: 8})).listen()
		for n := range 100 {
			p.send(frame{id: p.open(n), flags: flagReset}, nil)
		}
		check(t, p.fate())
		if len(p.conn.backlog) != 8 {
			t.Errorf("%d streams wait", len(p.conn.backlog))
		}
	})
}

func TestUnreadBytesAreBounded(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		began := time.Now()
		for n := range 17 {
			p.send(frame{id: p.open(n)}, make([]byte, initialWindow))
		}
		last, _ := p.framing.nthStream(16)
		if resets := p.take(flagReset); len(resets) != 1 || resets[0].id != last || time.Since(began) != 30*time.Second {
			t.Fatalf("resets after %v: %v", time.Since(began), resets)
		}
		check(t, p.fate())
		if p.conn.unread != 4<<20 || p.booked() < 4<<20-bookingStep {
			t.Errorf("%d bytes are unread, and %d booked", p.conn.unread, p.booked())
		}
		check(t, p.conn.Close())
		if p.booked() != 0 {
			t.Errorf("%d bytes are still booked", p.booked())
		}
	})
}

func TestMplexStreamThatIsNotReadIsReset(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPuppet(t, Mplex(Config{})).listen()
		id := p.open(0)
		p.send(frame{id: id}, make([]byte, 1<<20))
		p.send(frame{id: id}, []byte{0})
		time.Sleep(30 * time.Second)
		if resets := p.take(flagReset); len(resets) != 1 || p.fate() != nil || p.conn.unread != 0 {
			t.Fatalf("resets %v, %d bytes unread: %v", resets, p.conn.unread, p.fate())
		}
	})
}

func TestUnreadBytesOfAllConnectionsAreBounded(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		m := build(Config{TotalBuffer: 4 * bookingStep})
		hoarder, late := newPuppet(t, m).listen(), newPuppet(t, m).listen()
		hoarder.send(frame{id: hoarder.open(0)}, make([]byte, 5*bookingStep))

		began := time.Now()
		server, client := connect(t, m, build(Config{}))
		opened, accepted := openStream(t, client, server)
		go echoAll(server) // for mplex's probes
		go func() { _, _ = opened.Write(make([]byte, 1<<20)) }()
		if _, err := io.CopyN(io.Discard, accepted, 1<<20); err != nil || time.Since(began) != 0 {
			t.Fatalf("a stream that is read took %v: %v", time.Since(began), err)
		}

		late.send(frame{id: late.open(0)}, make([]byte, 3*bookingStep))
		if resets := late.take(flagReset); len(resets) != 1 || late.fate() != nil || late.booked() != 4*bookingStep {
			t.Fatalf("resets %v, %d bytes booked: %v", resets, late.booked(), late.fate())
		}
	})
}

func TestStatedSizeAllocatesNothing(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		header := p.framing.appendHeader(nil, frame{id: p.open(0), size: initialWindow})
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, _ = p.socket.Write(append(header, 1))
		check(t, p.fate())
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > initialWindow/4 {
			t.Errorf("%d bytes were allocated", allocated)
		}
		check(t, p.socket.Close())
		if err := p.fate(); !errors.Is(err, errHungUp) || errors.Is(err, io.EOF) {
			t.Errorf("a lost connection must not read as the end of the data: %v", err)
		}
	})
}

// js-libp2p drops a connection that names streams it has forgotten.
func TestForgottenStreamsAreNeverNamed(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		closed, reset := p.open(0), p.open(1)
		first, _ := p.conn.AcceptStream()
		second, _ := p.conn.AcceptStream()
		check(t, first.CloseWrite())
		p.send(frame{id: closed}, []byte("unread"))
		p.send(frame{id: closed, flags: flagClose}, nil)
		p.send(frame{id: reset, flags: flagReset}, nil)
		p.take(0)

		check(t, first.Reset())
		_ = second.Close()
		check(t, second.Reset())
		p.send(frame{id: closed}, []byte("late"))
		if frames := p.take(flagClose | flagReset); len(frames) != 0 {
			t.Errorf("sent %v", frames)
		}
	})
}

func violations() map[string]struct {
	build newMultiplexer
	bytes string
} {
	const open = "\x00\x01\x00\x01\x00\x00\x00\x01\x00\x00\x00\x00"
	return map[string]struct {
		build newMultiplexer
		bytes string
	}{
		"mplex type 7":           {Mplex, "\x07\x00"},
		"mplex frame over 1 MiB": {Mplex, "\x02\x81\x80\x40"},
		"mplex endless varint":   {Mplex, "\x80\x80\x80\x80\x80\x80\x80\x80\x80"},
		"mplex opened twice":     {Mplex, "\x08\x01a\x08\x00"},
		"yamux version 1":        {Yamux, "\x01" + open[1:]},
		"yamux type 4":           {Yamux, "\x00\x04" + open[2:]},
		"yamux opened twice":     {Yamux, open + open},
		"yamux our number":       {Yamux, "\x00\x01\x00\x01\x00\x00\x00\x02\x00\x00\x00\x00"},
		"yamux over the window":  {Yamux, open + "\x00\x00\x00\x00\x00\x00\x00\x01\x00\x04\x00\x01"},
		"yamux frame of 4 GiB":   {Yamux, "\x00\x00\x00\x00\x00\x00\x00\x01\xff\xff\xff\xff"},
	}
}

func TestViolationEndsTheConnectionAtOnce(t *testing.T) {
	for name, c := range violations() {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newPuppet(t, c.build(Config{})).listen()
				_, _ = io.WriteString(p.socket, c.bytes)
				wantError(t, p.fate(), ErrProtocol)
				if told := p.take(flagGoAway); p.framing.windowed() && (len(told) != 1 || told[0].value != uint32(network.ConnProtocolViolation)) {
					t.Errorf("the peer was told %v", told)
				}
			})
		})
	}
}

func TestConnectionEndsWhenStreamNumbersRunOut(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{})).listen()
		p.conn.opened = map[bool]uint64{false: 1<<28 - 1, true: 1<<31 - 2}[p.framing.windowed()]
		_, err := p.conn.Open()
		check(t, err)
		_, err = p.conn.Open()
		wantError(t, err, &network.ConnError{ErrorCode: network.ConnGarbageCollected})
	})
}
