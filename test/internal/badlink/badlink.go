// Package badlink is a TCP proxy on loopback that behaves like a phone's link:
// slow, late, silently dead, or closed at one end only.
package badlink

import (
	"fmt"
	"net"
	"regexp"
	"sync"
	"testing"
	"time"
)

// Shape is the quality of a link, alike in both directions. The zero value is perfect.
type Shape struct {
	BitsPerSecond int
	RoundTrip     time.Duration
	// Buffer is about how many bytes wait in front of the slow part, as in a router or
	// a proxy. Zero means 32 KiB. A connection keeps the one that it began with.
	Buffer int
	// ForgetAfter makes a connection that was silent for so long a black hole, as a NAT does.
	ForgetAfter time.Duration
}

// Link stands between the clients that dial Addr and one node.
type Link struct {
	// Addr is the node's multiaddr, by way of the link.
	Addr string

	node     string
	listener net.Listener
	tasks    sync.WaitGroup

	mu     sync.Mutex
	shape  Shape
	down   bool
	paths  []*path
	closed bool
}

var loopbackPort = regexp.MustCompile(`^/ip4/127\.0\.0\.1/tcp/(\d+)(.*)$`)

// To returns a link to the node at a loopback multiaddr. It lasts until the test ends.
func To(t testing.TB, node string, shape Shape) *Link {
	t.Helper()
	parts := loopbackPort.FindStringSubmatch(node)
	if parts == nil {
		t.Fatalf("%s is not a TCP port on loopback", node)
	}
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	l := &Link{
		Addr: fmt.Sprintf("/ip4/127.0.0.1/tcp/%d%s", listener.Addr().(*net.TCPAddr).Port, parts[2]),
		node: "127.0.0.1:" + parts[1], listener: listener, shape: shape,
	}
	l.tasks.Go(l.accept)
	t.Cleanup(l.close)
	return l
}

// Reshape changes the link's quality, also for the connections that it has.
func (l *Link) Reshape(shape Shape) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shape = shape
}

// SetDown turns new connections away, or lets them through again.
func (l *Link) SetDown(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = down
}

// Connections returns how many the link has ever carried.
func (l *Link) Connections() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.paths)
}

// BlackHole makes the present connections swallow all that is sent on them, and
// never close. Their TCP goes on acknowledging, as a proxy's would.
func (l *Link) BlackHole() { l.each(func(p *path) { p.dead.Store(true) }) }

// CloseAtClient closes the clients' ends, and leaves the node a black hole.
func (l *Link) CloseAtClient() { l.each(func(p *path) { p.closeOnly(p.client) }) }

// CloseAtNode closes the node's ends, and leaves the clients a black hole.
func (l *Link) CloseAtNode() { l.each(func(p *path) { p.closeOnly(p.node) }) }

// Cut closes both ends of the present connections.
func (l *Link) Cut() { l.each((*path).close) }

func (l *Link) each(do func(*path)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.paths {
		do(p)
	}
}

func (l *Link) currentShape() Shape {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.shape
}

func (l *Link) accept() {
	for {
		client, err := l.listener.Accept()
		if err != nil {
			return
		}
		if !l.connect(client) {
			_ = client.Close()
		}
	}
}

func (l *Link) connect(client net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down || l.closed {
		return false
	}
	node, err := net.Dial("tcp4", l.node)
	if err != nil {
		return false
	}
	p := newPath(client, node, l.shape, l.currentShape)
	l.paths = append(l.paths, p)
	l.tasks.Go(p.run)
	return true
}

func (l *Link) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	_ = l.listener.Close()
	l.Cut()
	l.tasks.Wait()
}
