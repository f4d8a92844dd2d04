package mux

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

func TestSmallFramesGetThroughAFullLinkThatStaysFull(t *testing.T) {
	for _, c := range []struct {
		rate      int64
		roundTrip time.Duration
	}{
		{192 * kbit, 300 * time.Millisecond}, {256 * kbit, 300 * time.Millisecond}, {512 * kbit, 0},
		{mbit, 50 * time.Millisecond}, {2 * mbit, 600 * time.Millisecond}, {10 * mbit, 100 * time.Millisecond},
	} {
		for _, streams := range []int{1, 8} {
			t.Run(fmt.Sprint(c.rate/kbit, " kbit/s ", c.roundTrip, " ", streams), func(t *testing.T) {
				eachMuxer(t, func(t *testing.T, build newMultiplexer) {
					l := newSlowLink(t, build, c.rate, c.roundTrip)
					downloads := map[*Stream]*atomic.Int64{}
					for range streams {
						s, arrived := l.download(t)
						downloads[s] = arrived
					}
					l.serve()
					for s := range downloads {
						go flood(s)
					}
					began, slowest := time.Now(), time.Duration(0)
					for time.Since(began) < 40*time.Second {
						slowest = max(slowest, l.ping(t))
						time.Sleep(70 * time.Millisecond)
					}
					var arrived []int64
					var total int64
					for _, count := range downloads {
						arrived, total = append(arrived, count.Load()), total+count.Load()
					}
					used := float64(total) / time.Since(began).Seconds() / float64(c.rate)
					if slowest > 4500*time.Millisecond || used < 0.8 || 3*slices.Min(arrived) < slices.Max(arrived) {
						t.Errorf("a ping took %v, the link was %.0f%% used, and the streams got %v", slowest, 100*used, arrived)
					}
				})
			})
		}
	}
}

func TestSmallPushesGetTheirShareBesideAPage(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		l := newSlowLink(t, build, 256*kbit, 300*time.Millisecond)
		page, ofPage := l.download(t)
		pushes, ofPushes := l.download(t)
		l.serve()
		go flood(page)
		for began := time.Now(); time.Since(began) < time.Minute; {
			_, err := pushes.Send([]Parcel{{Head: []byte("head"), Body: make([]byte, 500)}})
			check(t, err)
		}
		if a, b := ofPage.Load(), ofPushes.Load(); a > 2*b || b > 2*a {
			t.Errorf("the page got %d bytes, and the pushes %d", a, b)
		}
	})
}

func TestAWideWindowIsNotTrustedAfterARest(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		l := newSlowLink(t, build, 100*mbit, 20*time.Millisecond)
		s, arrived := l.download(t)
		l.serve()
		_, err := s.Write(make([]byte, 8<<20))
		check(t, err)
		if time.Sleep(time.Second); arrived.Load() != 8<<20 {
			t.Errorf("only %d bytes came over the fast link", arrived.Load())
		}
		time.Sleep(measureLife)
		l.rate.Store(256 * kbit)
		go flood(s)
		if took := l.ping(t); took > 4*time.Second {
			t.Errorf("a ping took %v", took)
		}
	})
}

func TestALinkThatTurnsSlowIsKeptAndADeadOneIsNot(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		l := newSlowLink(t, build, 20*mbit, 20*time.Millisecond)
		s, _ := l.download(t)
		l.serve()
		go flood(s)
		time.Sleep(3 * time.Second)
		l.rate.Store(256 * kbit)
		time.Sleep(3 * time.Minute)
		if took := l.ping(t); took > 4*time.Second {
			t.Errorf("a ping still takes %v", took)
		}
		l.rate.Store(0)
		time.Sleep(22 * time.Second)
		_, err := s.Write([]byte{0})
		wantError(t, err, ErrStalled)
	})
}

func TestLightTrafficIsNeverProbed(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		p := newPuppet(t, build(Config{KeepAlive: time.Hour})).listen()
		s, err := p.conn.Open()
		check(t, err)
		p.take(0)
		for range 200 {
			_, err := s.Send([]Parcel{{Body: make([]byte, 1200)}})
			check(t, err)
			time.Sleep(200 * time.Millisecond)
		}
		if probes := p.take(flagPing | flagOpen); len(probes) != 0 {
			t.Errorf("sent %v", probes)
		}
	})
}

func TestOneProbeConfirmsManyWritesAndOnlyThoseThatArrived(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		l := newSlowLink(t, build, 256*kbit, 300*time.Millisecond)
		s, _ := l.download(t)
		l.serve()
		c, confirmed := l.server, 0
		write := func() {
			_, err := s.Write(make([]byte, 100))
			check(t, err)
			position := c.Position()
			if !c.AfterReceived(position, func() { confirmed += min(int(c.Received()/position), 1) }) {
				t.Fatal("confirmed before it was sent")
			}
		}
		for range 50 {
			write()
		}
		time.Sleep(10 * time.Second)
		synctest.Wait()
		received := c.Received()
		if confirmed != 50 || c.probe.token != 2 || c.AfterReceived(received, nil) {
			t.Fatalf("%d writes were confirmed by %d probes", confirmed, c.probe.token)
		}
		l.rate.Store(0)
		write()
		time.Sleep(time.Minute)
		synctest.Wait()
		if confirmed != 50 || c.Received() != received || !c.IsClosed() {
			t.Errorf("%d writes were confirmed, although the last was lost", confirmed)
		}
	})
}

func TestTheLargestParcelsArriveWholeByEveryWay(t *testing.T) {
	body := bytes.Repeat([]byte("0123456789abcdef"), 2<<20/16)
	parcels := []Parcel{{Head: []byte("small")}, {Head: []byte("large"), Body: body}, {Body: body[:maxWhole]}, {Body: body[:1<<20+1]}, {Head: []byte("last")}}
	sendAll := func(t *testing.T, send func([]Parcel) (int, error)) {
		for rest := parcels; len(rest) > 0; {
			sent, err := send(rest)
			check(t, err)
			rest = rest[sent:]
		}
	}
	eachPairing(t, func(t *testing.T, p pairing) {
		server, client := connectTCP(t, p)
		c, isOurs := server.(*Conn)
		if !isOurs {
			c, client = client.(*Conn), server
		}
		arrived := make(chan []byte, len(parcels)+1)
		go readParcels(client, arrived)
		courier := c.NewCourier(testProtocol, func(Parcel) { t.Error("a parcel was lost") }, func(Parcel) {})
		sendAll(t, func(rest []Parcel) (int, error) { return courier.Send(rest, 1) })
		var all []byte
		for i, parcel := range parcels {
			want := slices.Concat(parcel.Head, parcel.Body)
			if all = append(all, want...); !bytes.Equal(<-arrived, want) {
				t.Errorf("parcel %d is damaged", i)
			}
		}

		kept, err := c.Open()
		check(t, err)
		_, err = kept.Write(Greeting(testProtocol))
		check(t, err)
		sendAll(t, kept.Send)
		check(t, kept.CloseWrite())
		if !bytes.Equal(<-arrived, all) {
			t.Error("the kept stream is damaged")
		}
	})
}

// readParcels accepts any greeting, and passes on what follows it on each stream.
func readParcels(conn network.MuxedConn, arrived chan<- []byte) {
	for {
		s, err := conn.AcceptStream()
		if err != nil {
			return
		}
		go func() {
			defer s.Close()
			_, _ = io.CopyN(s, s, int64(len(Greeting(testProtocol))))
			if parcel, err := io.ReadAll(s); err == nil {
				arrived <- parcel
			}
		}()
	}
}

func TestAParcelTurnedDownHalfWayIsOneLoss(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		f := newCourierFixture(t, build, true)
		go func() {
			opened := f.take(flagOpen)[0]
			f.send(frame{id: opened.id}, Greeting(testProtocol))
			f.send(frame{id: opened.id, flags: flagReset}, nil)
		}()
		sent, err := f.courier.Send([]Parcel{{Body: make([]byte, 1<<20)}}, testWindow)
		if closes := f.take(flagClose | flagReset); sent != 1 || err != nil || f.lost != 1 || len(closes)+len(f.conn.streams)+len(f.courier.posts) != 0 {
			t.Errorf("sent %d and lost %d, then named the stream in %v: %v", sent, f.lost, closes, err)
		}
	})
}
