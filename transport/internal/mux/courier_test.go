package mux

import (
	"io"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	testProtocol = "/test/1"
	testWindow   = 4
)

type courierFixture struct {
	*puppet
	courier *Courier
	lost    int
}

// newCourierFixture returns a courier whose protocol the peer has accepted. The
// peer has closed that first stream, or else left it open.
func newCourierFixture(t *testing.T, build newMultiplexer, closes bool) *courierFixture {
	f := &courierFixture{puppet: newPuppet(t, build(Config{KeepAlive: time.Hour})).listen()}
	f.courier = f.conn.NewCourier(testProtocol, func(Parcel) { f.lost++ }, func(Parcel) {})
	go f.answer(false)
	if sent, err := f.courier.Send([]Parcel{{Body: []byte("first")}}, testWindow); sent != 1 || err != nil {
		t.Fatalf("sent %d: %v", sent, err)
	}
	if first := f.take(flagClose); closes {
		f.send(first[0], nil)
	}
	synctest.Wait()
	return f
}

// answer accepts the streams that have come, a byte at a time.
func (f *courierFixture) answer(closes bool) {
	for _, opened := range f.take(flagOpen) {
		for b := range slices.Chunk(Greeting(testProtocol), 1) {
			f.send(frame{id: opened.id}, b)
		}
		if closes {
			f.send(frame{id: opened.id, flags: flagClose}, nil)
		}
	}
}

func (f *courierFixture) offer() (int, error) {
	return f.courier.Send(slices.Repeat([]Parcel{{Head: []byte("head"), Body: []byte("body")}}, 10), testWindow)
}

func (f *courierFixture) wantSent(t *testing.T, want int) {
	t.Helper()
	if sent, err := f.offer(); sent != want || err != nil {
		t.Fatalf("sent %d, want %d: %v", sent, want, err)
	}
}

func TestCourierSendsABatchInOneWrite(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, true)
		for range 3 {
			before := f.served.writes
			f.wantSent(t, testWindow)
			f.answer(true)
			check(t, f.fate())
			if writes := f.served.writes - before; writes != 1 || len(f.courier.posts) != 0 || f.lost != 0 {
				t.Fatalf("%d writes, %d streams left, %d lost", writes, len(f.courier.posts), f.lost)
			}
		}
	})
}

// What the peer may have is never offered again, and what it cannot have always is.
func TestSendCountsExactlyWhatTheSocketTook(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		parcels := slices.Repeat([]Parcel{{Body: make([]byte, 30_000)}}, 3)
		for taken, want := range map[int64]int{100: 0, maxWrite + 100: 1, 90_003: 2, 1 << 20: 3} {
			p := newPuppet(t, build(Config{}))
			p.conn.window = mostWindow
			s, err := p.conn.Open()
			check(t, err)
			_, err = p.socket.Read(make([]byte, 100))
			check(t, err)
			go func() {
				_ = p.socket.SetReadDeadline(time.Now().Add(time.Second))
				_, _ = io.CopyN(io.Discard, p.socket, taken)
				_ = p.socket.Close()
			}()
			if sent, err := s.Send(parcels); sent != want || (err == nil) != (want == 3) {
				t.Errorf("the peer took %d bytes, and %d parcels count as sent: %v", taken, sent, err)
			}
		}
	})
}

func TestStuckSendHoldsNoCopyOfItsParcel(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		const conns = 50
		parcels := []Parcel{{Body: make([]byte, 150<<10)}}
		var streams []*Stream
		for range conns {
			p := newPuppet(t, build(Config{}))
			s, err := p.conn.Open()
			check(t, err)
			_, err = p.socket.Read(make([]byte, 100))
			check(t, err)
			streams = append(streams, s)
		}
		before := liveHeap()
		for _, s := range streams {
			go func() { _, _ = s.Send(parcels) }()
		}
		if each := (liveHeap() - before) / conns; each > 40<<10 {
			t.Errorf("each holds %d bytes", each)
		}
	})
}

func liveHeap() int {
	synctest.Wait()
	runtime.GC()
	runtime.GC() // The first only ages the pools.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestCourierWaitsForASlowPeerAndThenGivesUp(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, true)
		f.wantSent(t, testWindow)
		f.answer(false)
		began := time.Now()
		_, err := f.offer()
		wantError(t, err, ErrStalled)
		if resets := f.take(flagReset); time.Since(began) != 20*time.Second || len(resets) != 0 {
			t.Errorf("after %v, resets: %v", time.Since(began), resets)
		}
	})
}

func TestCourierReclaimsStreamsThatThePeerNeverCloses(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, false)
		f.wantSent(t, testWindow-1)
		for _, grace := range []time.Duration{firstGrace, laterGrace, laterGrace} {
			f.answer(false)
			synctest.Wait()
			began := time.Now()
			f.wantSent(t, testWindow)
			if took := time.Since(began); took != grace {
				t.Fatalf("waited %v, want %v", took, grace)
			}
		}
		f.take(0)
		// Streams that are not accepted yet would lose their parcel to a reset.
		_, err := f.offer()
		wantError(t, err, ErrStalled)
		if resets := f.take(flagReset); len(resets) != 0 || f.lost != 0 {
			t.Errorf("resets %v, %d lost", resets, f.lost)
		}
	})
}

// A phone that wakes ends its streams in any order.
func TestAStreamThatThePeerPassesOverHasItsWholeGraceFromThen(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, true)
		f.wantSent(t, testWindow)
		opened := f.take(flagOpen)
		for _, stream := range opened {
			f.send(frame{id: stream.id}, Greeting(testProtocol))
		}
		time.Sleep(5 * firstGrace)
		f.send(frame{id: opened[2].id, flags: flagClose}, nil)
		synctest.Wait()
		f.wantSent(t, 1)

		woke := time.Now()
		time.AfterFunc(firstGrace/2, func() { f.send(frame{id: opened[0].id, flags: flagReset}, nil) })
		f.wantSent(t, 1)
		if f.lost != 1 {
			t.Fatal("a parcel that was turned down passed for read")
		}
		f.wantSent(t, 1) // in place of the second, which stays open
		if took := time.Since(woke); took != firstGrace {
			t.Errorf("waited %v for a stream that stays open", took)
		}
	})
}

func TestCourierReportsWhatThePeerTurnsDown(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, true)
		f.wantSent(t, testWindow)
		opened := f.take(flagOpen)
		f.send(frame{id: opened[0].id}, Greeting(testProtocol))
		f.send(frame{id: opened[0].id, flags: flagReset}, nil)
		synctest.Wait()
		f.wantSent(t, 1)

		f.send(frame{id: opened[1].id}, []byte(MultistreamHeader+"\x03na\n"))
		synctest.Wait()
		_, err := f.offer()
		wantError(t, err, ErrRefused)
		if f.lost != 2 {
			t.Errorf("%d lost", f.lost)
		}
		if f.framing.windowed() {
			f.send(frame{id: opened[2].id, flags: flagReset, value: uint32(network.StreamResourceLimitExceeded)}, nil)
			synctest.Wait()
			_, err = f.offer()
			wantError(t, err, ErrStalled)
		}
	})
}
