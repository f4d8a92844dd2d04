package proxy

import (
	"container/list"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	// headerTimeout bounds the wait for a trusted sender's first bytes. While maxWaiting
	// connections wait so, and another has come, the oldest has only crowdedTimeout.
	headerTimeout, crowdedTimeout = 15 * time.Second, time.Second
	maxWaiting                    = 256
)

// Listen wraps a TCP listener, so that each connection's remote address is its client's. No
// connection waits for another's header. Refused is told the reason for each that is closed.
func (t *Trust) Listen(inner net.Listener, refused func(reason string)) net.Listener {
	l := &listener{Listener: inner, trust: t, refused: refused, arrivals: make(chan arrival), places: make(chan struct{}, maxWaiting)}
	l.closed, l.markClosed = context.WithCancel(context.Background())
	if len(t.ranges) > 0 {
		l.tasks.Go(l.acceptAll)
	}
	return l
}

type listener struct {
	net.Listener
	trust    *Trust
	refused  func(reason string)
	arrivals chan arrival
	places   chan struct{}

	closed     context.Context
	markClosed context.CancelFunc
	tasks      sync.WaitGroup

	mu      sync.Mutex
	waiting list.List // of waiter, oldest first
}

type arrival struct {
	conn net.Conn
	err  error
}

type waiter struct {
	socket socket
	since  time.Time
}

func (l *listener) Accept() (net.Conn, error) {
	if len(l.trust.ranges) == 0 {
		conn, err := l.Listener.Accept()
		return l.watch(conn), err
	}
	select {
	case next := <-l.arrivals:
		return next.conn, next.err
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.markClosed()
	defer l.tasks.Wait()
	return l.Listener.Close()
}

func (l *listener) watch(conn net.Conn) net.Conn {
	if tcp, is := conn.(socket); is && isNear(senderOf(conn).Addr()) {
		return &watched{socket: tcp, trust: l.trust}
	}
	return conn
}

// acceptAll passes errors on, so that the caller of Accept sets the pace after one.
func (l *listener) acceptAll() {
	for l.closed.Err() == nil {
		conn, err := l.Listener.Accept()
		if tcp, is := conn.(socket); is && l.trust.has(senderOf(conn).Addr()) {
			place := l.seat(tcp)
			l.tasks.Go(func() { l.admit(tcp, place) })
		} else {
			l.handOver(arrival{l.watch(conn), err})
		}
	}
}

func (l *listener) handOver(next arrival) {
	select {
	case l.arrivals <- next:
	case <-l.closed.Done():
		if next.conn != nil {
			_ = next.conn.Close() // nobody has had it
		}
	}
}

// seat waits for a place. A deadline fails only on a closed socket, whose read then fails too.
func (l *listener) seat(conn socket) *list.Element {
	l.mu.Lock()
	if oldest := l.waiting.Front(); oldest != nil && len(l.places) == maxWaiting {
		w := oldest.Value.(waiter)
		_ = w.socket.SetReadDeadline(w.since.Add(crowdedTimeout))
	}
	l.mu.Unlock()
	l.places <- struct{}{}
	_ = conn.SetReadDeadline(time.Now().Add(headerTimeout))
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.waiting.PushBack(waiter{conn, time.Now()})
}

func (l *listener) admit(conn socket, place *list.Element) {
	defer func() { <-l.places }()
	spare := context.AfterFunc(l.closed, func() { _ = conn.Close() })
	known, err := l.trust.readClient(conn)
	spare()
	l.mu.Lock()
	l.waiting.Remove(place)
	l.mu.Unlock()
	if err == nil {
		_ = conn.SetReadDeadline(time.Time{})
		l.handOver(arrival{conn: known})
		return
	}
	switch {
	case l.closed.Err() != nil, errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET): // a check that the port is open
	case errors.Is(err, os.ErrDeadlineExceeded):
		l.refused("slow_proxy_header")
	case errors.Is(err, errRequest):
		l.refused("bad_proxy_header")
	default:
		l.trust.noteUnreadable(senderOf(conn).Addr(), err)
		l.refused("bad_proxy_header")
	}
	_ = conn.Close() // it is lost either way
}
