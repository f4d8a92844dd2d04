package mux

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// slowLink joins two connections in virtual time. Like a proxy with memory to
// spare, it takes at once whatever it is given.
type slowLink struct {
	server *Conn
	client network.MuxedConn
	// rate is in bytes a second. Zero makes the link a black hole.
	rate      atomic.Int64
	roundTrip time.Duration
}

const (
	kbit = 1000 / 8
	mbit = 1000 * kbit
)

func newSlowLink(t tester, build newMultiplexer, rate int64, roundTrip time.Duration) *slowLink {
	l := &slowLink{roundTrip: roundTrip}
	l.rate.Store(rate)
	served, nearServer := net.Pipe()
	dialled, nearClient := net.Pipe()
	ended := make(chan struct{})
	var carriers sync.WaitGroup
	t.Cleanup(func() {
		close(ended)
		_, _ = nearServer.Close(), nearClient.Close()
		carriers.Wait()
	})
	carriers.Go(func() { l.carry(nearClient, nearServer, ended) })
	carriers.Go(func() { l.carry(nearServer, nearClient, ended) })
	l.server = start(t, build(Config{}), served, true).(*Conn)
	l.client = start(t, build(Config{KeepAlive: 24 * time.Hour}), dialled, false)
	return l
}

// carry delivers each write whole, as Noise does.
func (l *slowLink) carry(to io.Writer, from io.Reader, ended <-chan struct{}) {
	type message struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan message, 1<<14)
	go func() {
		defer close(inFlight)
		free := time.Now()
		for buffer := make([]byte, maxWrite); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			if rate := l.rate.Load(); rate > 0 {
				free = time.Now().Add(max(time.Until(free), 0) + time.Duration(n)*time.Second/time.Duration(rate))
				inFlight <- message{append([]byte(nil), buffer[:n]...), free.Add(l.roundTrip / 2)}
			}
		}
	}()
	for m := range inFlight {
		select {
		case <-time.After(time.Until(m.due)):
			_, _ = to.Write(m.data)
		case <-ended:
		}
	}
}

// download opens a stream to the client, which counts the bytes that come on it.
// It must be called before serve.
func (l *slowLink) download(t tester) (*Stream, *atomic.Int64) {
	opened, accepted := openStream(t, l.server, l.client)
	arrived := &atomic.Int64{}
	go func() {
		for buffer := make([]byte, readChunk); ; {
			n, err := accepted.Read(buffer)
			if arrived.Add(int64(n)); err != nil {
				return
			}
		}
	}()
	return opened.(*Stream), arrived
}

// serve has both ends echo all other streams.
func (l *slowLink) serve() {
	go echoAll(l.server)
	go echoAll(l.client)
}

// ping takes two round trips, as that of js-libp2p does.
func (l *slowLink) ping(t tester) time.Duration {
	began := time.Now()
	s, err := l.client.OpenStream(t.Context())
	check(t, err)
	defer s.Close()
	for range 2 {
		_, err = s.Write(make([]byte, 32))
		check(t, err)
		_, err = io.ReadFull(s, make([]byte, 32))
		check(t, err)
	}
	return time.Since(began)
}

func flood(s *Stream) {
	for err := error(nil); err == nil; {
		_, err = s.Write(make([]byte, 256<<10))
	}
}
