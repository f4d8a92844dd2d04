package mux

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	goyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"
)

type pairing struct {
	server, client network.Multiplexer
	// codes is set where error codes reach the peer.
	codes bool
}

func eachPairing(t *testing.T, test func(*testing.T, pairing)) {
	for name, p := range map[string]func() pairing{
		"mplex":           func() pairing { return pairing{Mplex(Config{}), Mplex(Config{}), false} },
		"yamux":           func() pairing { return pairing{Yamux(Config{}), Yamux(Config{}), true} },
		"go-yamux client": func() pairing { return pairing{Yamux(Config{}), goyamux.DefaultTransport, true} },
		"go-yamux server": func() pairing { return pairing{goyamux.DefaultTransport, Yamux(Config{}), true} },
	} {
		t.Run(name, func(t *testing.T) { test(t, p()) })
	}
}

func connectTCP(t tester, p pairing) (server, client network.MuxedConn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	check(t, err)
	accepted, err := listener.Accept()
	check(t, err)
	return start(t, p.server, accepted, true), start(t, p.client, dialled, false)
}

func echoAll(conn network.MuxedConn) {
	for {
		s, err := conn.AcceptStream()
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(s, s)
			_ = s.Close()
		}()
	}
}

// Streams opened from both sides at once, with writes of any size, each get
// back exactly their own bytes.
func TestStreamsCarryTheirBytes(t *testing.T) {
	noise := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	edges := rapid.SampledFrom([]int{0, smallPayload, smallPayload + 1, maxChunk, maxChunk + 1, initialCredit, initialWindow + 1})
	writes := rapid.SliceOfN(rapid.OneOf(rapid.IntRange(1, 2000), rapid.IntRange(1, 100_000), edges), 0, 4)
	eachPairing(t, func(t *testing.T, p pairing) {
		server, client := connectTCP(t, p)
		go echoAll(server)
		go echoAll(client)
		rapid.Check(t, func(t *rapid.T) {
			var all errgroup.Group
			for i, sizes := range rapid.SliceOfN(writes, 1, 4).Draw(t, "streams") {
				s, err := []network.MuxedConn{server, client}[i%2].OpenStream(t.Context())
				check(t, err)
				check(t, s.SetDeadline(time.Now().Add(time.Minute)))
				end := i
				for _, size := range sizes {
					end += size
				}
				all.Go(func() error {
					rest := noise[i:]
					for _, size := range sizes {
						if _, err := s.Write(rest[:size]); err != nil {
							return err
						}
						rest = rest[size:]
					}
					return s.CloseWrite()
				})
				all.Go(func() error {
					got, err := io.ReadAll(s)
					if err == nil && !bytes.Equal(got, noise[i:end]) {
						t.Errorf("stream %d: %d bytes came back, and not its own %d", i, len(got), end-i)
					}
					return err
				})
			}
			check(t, all.Wait())
		})
	})
}

func TestStreamOutgrowsEveryBuffer(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		server, client := connectTCP(t, p)
		opened, accepted := openStream(t, client, server)
		go echoAll(server) // for mplex's probes
		go func() {
			_, _ = opened.Write(make([]byte, 12<<20))
			_ = opened.Close()
		}()
		if n, err := io.Copy(io.Discard, accepted); n != 12<<20 || err != nil {
			t.Fatalf("%d bytes: %v", n, err)
		}
	})
}

func TestErrorCodesReachThePeer(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		for side := range 2 {
			a, b := connectTCP(t, p)
			if side == 1 {
				a, b = b, a
			}
			wantReset, wantClose := &network.StreamError{Remote: true}, &network.ConnError{Remote: true}
			if p.codes {
				wantReset.ErrorCode, wantClose.ErrorCode = 7, 9
			}
			opened, accepted := openStream(t, a, b)
			check(t, opened.ResetWithError(7))
			_, err := accepted.Read(make([]byte, 1))
			wantError(t, err, wantReset)
			check(t, a.CloseWithError(9))
			_, err = b.AcceptStream()
			wantError(t, err, wantClose)
		}
	})
}

func TestDeadlines(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		server, client := connect(t, build(Config{}), build(Config{}))
		s, peer := openStream(t, server, client)
		go echoAll(client) // for mplex's probes
		began := time.Now()
		time.AfterFunc(time.Second, func() { _ = s.SetReadDeadline(began.Add(3 * time.Second)) })
		_, err := s.Read(make([]byte, 1))
		wantError(t, err, os.ErrDeadlineExceeded)

		check(t, s.SetWriteDeadline(began.Add(5*time.Second)))
		written, err := s.Write(make([]byte, 8<<20))
		wantError(t, err, os.ErrDeadlineExceeded)
		if took := time.Since(began); took != 5*time.Second {
			t.Errorf("took %v", took)
		}

		check(t, s.CloseWrite())
		if got, err := io.ReadAll(peer); len(got) != written || err != nil {
			t.Errorf("%d bytes of %d came: %v", len(got), written, err)
		}
	})
}

func TestCloseSendsWhatWasWritten(t *testing.T) {
	eachMuxer(t, func(t *testing.T, build newMultiplexer) {
		server, client := connect(t, build(Config{}), build(Config{}))
		s, peer := openStream(t, server, client)
		_, err := s.Write([]byte("last words"))
		check(t, err)
		check(t, s.Close())
		check(t, server.Close())
		synctest.Wait()
		if got, err := io.ReadAll(peer); string(got) != "last words" || err != nil || !client.IsClosed() {
			t.Errorf("got %q: %v", got, err)
		}
	})
}

// half models one side of a stream.
type half struct {
	stream          network.MuxedStream
	peer            *half
	unread          int
	canWrite, reads bool
	// whole is set once the peer's close has come.
	whole bool
}

func (h *half) act(t *rapid.T, action string) {
	switch action {
	case "write":
		if _, err := h.stream.Write([]byte("abc")); (err == nil) != h.canWrite {
			t.Fatalf("write: %v", err)
		}
		if h.canWrite && h.peer.reads {
			h.peer.unread += 3
		}
	case "read":
		check(t, h.stream.SetReadDeadline(time.Now()))
		n, err := h.stream.Read(make([]byte, 4))
		if n != min(h.unread, 4) || (n == 0 && h.reads && h.whole && !errors.Is(err, io.EOF)) ||
			(n == 0 && h.reads && !h.whole && !os.IsTimeout(err)) || (!h.reads && (err == nil || os.IsTimeout(err))) {
			t.Fatalf("read %d bytes with %d unread: %v", n, h.unread, err)
		}
		h.unread -= n
	case "close read":
		check(t, h.stream.CloseRead())
		h.reads, h.unread = false, 0
	case "close write":
		_ = h.stream.CloseWrite()
		h.peer.whole = h.peer.whole || h.canWrite
		h.canWrite = false
	case "reset":
		check(t, h.stream.Reset())
		if h.canWrite || (h.reads && !h.whole) {
			h.peer.canWrite = false
		}
		if h.canWrite {
			h.peer.reads, h.peer.unread = false, 0
		}
		h.canWrite, h.reads, h.unread = false, false, 0
	}
	synctest.Wait()
}

// After any order of calls, streams agree with a model and leave nothing behind.
func TestStreamsFollowTheModel(t *testing.T) {
	actions := rapid.SampledFrom([]string{"write", "write", "write", "read", "read", "read", "close read", "close write", "reset"})
	for name, build := range map[string]newMultiplexer{"mplex": Mplex, "yamux": Yamux} {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			rapid.SyncTest(t, func(t *rapid.T) {
				server, client := connect(t, build(Config{}), build(Config{}))
				var halves []*half
				for _, ends := range [][2]network.MuxedConn{{server, client}, {client, server}} {
					opened, accepted := openStream(t, ends[0], ends[1])
					a := &half{stream: opened, canWrite: true, reads: true}
					a.peer = &half{stream: accepted, peer: a, canWrite: true, reads: true}
					halves = append(halves, a, a.peer)
				}
				for range 40 {
					halves[rapid.IntRange(0, 3).Draw(t, "half")].act(t, actions.Draw(t, "action"))
				}
				for _, h := range halves {
					_ = h.stream.Close()
				}
				synctest.Wait()
				for _, c := range []*Conn{server.(*Conn), client.(*Conn)} {
					if len(c.streams) != 0 || c.inbound != 0 || c.outbound != 0 || c.unread != 0 || c.outbox.own != nil || c.err != nil {
						t.Fatalf("%d streams and %d bytes are left: %v", len(c.streams), c.unread, c.err)
					}
				}
			})
		}))
	}
}
