package mux

import (
	"bufio"
	"bytes"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func FuzzMplex(f *testing.F) { fuzzConn(f, Mplex) }
func FuzzYamux(f *testing.F) { fuzzConn(f, Yamux) }

// fuzzConn feeds any bytes to a connection that has a stream and a courier at
// work. Its limits hold, its books balance, and every goroutine ends.
func fuzzConn(f *testing.F, build newMultiplexer) {
	for _, c := range violations() {
		f.Add([]byte(c.bytes))
	}
	client, server := build(Config{}).(*muxer).framing(false), build(Config{}).(*muxer).framing(true)
	theirs, _ := client.nthStream(0)
	kept, _ := server.nthStream(0)
	posted, _ := server.nthStream(1)
	for _, id := range []streamID{theirs, makeID(kept.number(), false), makeID(posted.number(), false)} {
		for _, payload := range [][]byte{Greeting(testProtocol), make([]byte, 2*smallPayload)} {
			seed := client.appendHeader(nil, frame{id: theirs, flags: flagOpen})
			seed = append(client.appendHeader(seed, frame{id: id, size: len(payload)}), payload...)
			for _, last := range []flags{0, flagPing, flagClose, flagReset, flagGoAway} {
				seed = client.appendHeader(seed, frame{id: id, flags: last, value: 1})
				f.Add(bytes.Clone(seed))
			}
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			p := newPuppet(t, build(Config{MaxStreams: 4})).listen()
			c := p.conn
			s, err := c.Open()
			check(t, err)
			go func() { _, _ = io.Copy(s, s) }()
			go func(courier *Courier) {
				for err := error(nil); err == nil; {
					_, err = courier.Send([]Parcel{{Body: []byte("push")}}, testWindow)
				}
			}(c.NewCourier(testProtocol, func(Parcel) {}, func(Parcel) {}))
			synctest.Wait()
			_, _ = p.socket.Write(input)
			synctest.Wait()

			c.mu.Lock()
			unread := 0
			for _, s := range c.streams {
				unread += s.buffer.Len()
			}
			if unread != c.unread || c.inbound > 4 || c.inbound+c.outbound != len(c.streams) || p.booked() != c.booked {
				t.Errorf("%d streams counted as %d+%d, %d bytes as %d", len(c.streams), c.inbound, c.outbound, unread, c.unread)
			}
			c.mu.Unlock()
			time.Sleep(2 * time.Minute)
			if p.fate() == nil || p.booked() != 0 {
				t.Errorf("a silent peer is kept, with %d bytes booked", p.booked())
			}
		})
	})
}

func TestHeadersReadAsWritten(t *testing.T) {
	for _, ends := range [][2]framing{{mplex{}, mplex{}}, {yamux{server: true}, yamux{}}, {yamux{}, yamux{server: true}}} {
		rapid.Check(t, func(t *rapid.T) {
			opener := rapid.IntRange(0, 1).Draw(t, "opener")
			id, _ := ends[opener].nthStream(rapid.Uint64Range(0, mplexStreams-1).Draw(t, "stream"))
			sent := frame{id: makeID(id.number(), opener == 0), flags: rapid.SampledFrom([]flags{0, flagClose, flagReset}).Draw(t, "flags")}
			if sent.flags == 0 {
				sent.size = rapid.IntRange(1, mplexMaxPayload).Draw(t, "size")
			}
			r := bufio.NewReader(bytes.NewReader(ends[0].appendHeader(nil, sent)))
			got, err := ends[1].readHeader(r)
			check(t, err)
			got.id, got.flags = got.id^1, got.flags&^flagName
			if got != sent || r.Buffered() != 0 {
				t.Fatalf("sent %+v, got %+v", sent, got)
			}
		})
	}
}
