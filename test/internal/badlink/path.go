package badlink

import (
	"cmp"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	packetSize = 1400
	// burstSize is what a link of unlimited speed moves in one step.
	burstSize = 64 << 10
	// maxInFlight bounds the packets between the ends.
	maxInFlight = 1024
	// kernelBuffer is the part of Shape.Buffer that is left to the socket, whose size the system caps.
	kernelBuffer = 32 << 10
	// catchUp is how much of its own lateness the throttle makes good, so that a busy
	// machine does not slow the link further.
	catchUp = 50 * time.Millisecond
)

// path is one connection through a link.
type path struct {
	client, node net.Conn
	shape        func() Shape
	// ownBuffer is the rest of Shape.Buffer.
	ownBuffer int
	dead      atomic.Bool
	// lastUsed is in Unix nanoseconds.
	lastUsed atomic.Int64
	ended    chan struct{}
	end      func()
}

type packet struct {
	data []byte
	due  time.Time
}

func newPath(client, node net.Conn, first Shape, shape func() Shape) *path {
	p := &path{client: client, node: node, shape: shape, ended: make(chan struct{})}
	p.end = sync.OnceFunc(func() { close(p.ended) })
	p.lastUsed.Store(time.Now().UnixNano())
	if first.BitsPerSecond > 0 {
		p.ownBuffer = first.Buffer - kernelBuffer
		for _, end := range []net.Conn{client, node} {
			_ = end.(*net.TCPConn).SetReadBuffer(min(cmp.Or(first.Buffer, kernelBuffer), kernelBuffer) / 2) // Linux doubles it
		}
	}
	return p
}

func (p *path) run() {
	var tasks sync.WaitGroup
	for from, to := range map[net.Conn]net.Conn{p.client: p.node, p.node: p.client} {
		inFlight := make(chan packet, maxInFlight)
		var source io.Reader = from
		if p.ownBuffer > 0 {
			waiting := make(queue, p.ownBuffer/packetSize)
			tasks.Go(func() { waiting.fill(from) })
			source = waiting
		}
		tasks.Go(func() { p.take(source, inFlight) })
		tasks.Go(func() { p.deliver(inFlight, to) })
	}
	tasks.Wait()
}

// queue holds packets in front of the slow part.
type queue chan []byte

func (q queue) fill(from io.Reader) {
	defer close(q)
	for {
		data := make([]byte, packetSize)
		n, err := from.Read(data)
		if err != nil {
			return
		}
		q <- data[:n]
	}
}

// Read needs room for a packet.
func (q queue) Read(buffer []byte) (int, error) {
	data, more := <-q
	if !more {
		return 0, io.EOF
	}
	return copy(buffer, data), nil
}

// take reads no faster than the link is.
func (p *path) take(from io.Reader, inFlight chan<- packet) {
	defer close(inFlight)
	buffer := make([]byte, burstSize)
	for free := time.Now(); ; p.waitUntil(free) {
		size := burstSize
		if p.shape().BitsPerSecond > 0 {
			size = packetSize
		}
		n, err := from.Read(buffer[:size])
		if err != nil {
			return
		}
		now, shape := time.Now(), p.shape()
		if silence := now.UnixNano() - p.lastUsed.Swap(now.UnixNano()); shape.ForgetAfter > 0 && silence > int64(shape.ForgetAfter) {
			p.dead.Store(true)
		}
		if now.Sub(free) > catchUp {
			free = now
		}
		if shape.BitsPerSecond > 0 {
			free = free.Add(time.Duration(8*n) * time.Second / time.Duration(shape.BitsPerSecond))
		}
		inFlight <- packet{append([]byte(nil), buffer[:n]...), now.Add(max(free.Sub(now), 0) + shape.RoundTrip/2)}
	}
}

// deliver passes on the end of the connection too, unless the path is dead.
func (p *path) deliver(inFlight <-chan packet, to net.Conn) {
	for next := range inFlight {
		if p.waitUntil(next.due); !p.dead.Load() {
			_, _ = to.Write(next.data) // the reader of that end notices a failure
		}
	}
	if !p.dead.Load() {
		p.close()
	}
}

func (p *path) waitUntil(due time.Time) {
	if wait := time.Until(due); wait > 0 {
		select {
		case <-time.After(wait):
		case <-p.ended:
		}
	}
}

func (p *path) closeOnly(end net.Conn) {
	p.dead.Store(true)
	_ = end.Close()
}

func (p *path) close() {
	p.end()
	_, _ = p.client.Close(), p.node.Close()
}
