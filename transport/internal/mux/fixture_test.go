package mux

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/libp2p/go-libp2p/core/network"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type newMultiplexer func(Config) network.Multiplexer

// eachMuxer runs a test for both muxers, in virtual time.
func eachMuxer(t *testing.T, test func(*testing.T, newMultiplexer)) {
	for name, build := range map[string]newMultiplexer{"mplex": Mplex, "yamux": Yamux} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, build) }) })
	}
}

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
	Context() context.Context
}

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantError(t tester, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func start(t tester, m network.Multiplexer, socket net.Conn, server bool) network.MuxedConn {
	conn, err := m.NewConn(socket, server, nil)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func connect(t tester, serverMuxer, clientMuxer network.Multiplexer) (server, client network.MuxedConn) {
	a, b := net.Pipe()
	return start(t, serverMuxer, a, true), start(t, clientMuxer, b, false)
}

func openStream(t tester, from, to network.MuxedConn) (opened, accepted network.MuxedStream) {
	opened, err := from.OpenStream(context.Background())
	check(t, err)
	accepted, err = to.AcceptStream()
	check(t, err)
	return opened, accepted
}

// countedSocket counts writes.
type countedSocket struct {
	net.Conn
	writes int
}

func (s *countedSocket) Write(p []byte) (int, error) {
	s.writes++
	return s.Conn.Write(p)
}

// puppet plays the client of conn frame by frame.
type puppet struct {
	conn    *Conn
	served  *countedSocket
	socket  net.Conn
	framing framing

	mu    sync.Mutex
	heard []frame
}

// newPuppet returns a peer that reads nothing until it is told to listen.
func newPuppet(t tester, m network.Multiplexer) *puppet {
	served, socket := net.Pipe()
	p := &puppet{socket: socket, served: &countedSocket{Conn: served}, framing: m.(*muxer).framing(false)}
	p.conn = start(t, m, p.served, true).(*Conn)
	return p
}

func (p *puppet) listen() *puppet {
	go func() {
		for r := bufio.NewReader(p.socket); ; {
			f, err := p.framing.readHeader(r)
			if err != nil {
				return
			}
			_, _ = io.CopyN(io.Discard, r, int64(f.size))
			p.mu.Lock()
			p.heard = append(p.heard, f)
			p.mu.Unlock()
		}
	}()
	return p
}

// take returns the frames with the flag that came since the last call.
func (p *puppet) take(flag flags) []frame {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	heard := p.heard
	p.heard = nil
	return slices.DeleteFunc(heard, func(f frame) bool { return f.flags&flag == 0 })
}

// send returns once the connection has read the frame, or has ended.
func (p *puppet) send(f frame, payload []byte) {
	f.size = len(payload)
	_, _ = p.socket.Write(append(p.framing.appendHeader(nil, f), payload...))
}

func (p *puppet) open(n int) streamID {
	id, _ := p.framing.nthStream(uint64(n))
	p.send(frame{id: id, flags: flagOpen}, nil)
	return id
}

func (p *puppet) booked() int { return int(p.conn.muxer.booked.Load()) }

// fate returns why the connection ended, or nil.
func (p *puppet) fate() error {
	synctest.Wait()
	p.conn.mu.Lock()
	defer p.conn.mu.Unlock()
	return p.conn.err
}
