package httpapi

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

const (
	// grace is how long a client may keep the server waiting, however crowded that is.
	grace = 200 * time.Millisecond
	// strangersRoom is kept for connections that have yet to show a token, since every one begins so.
	strangersRoom = maxConnections / 4
)

// crowd bounds the open connections. When it is full a newcomer displaces one that keeps the
// server waiting, so no number of idle or slow ones keeps a health probe out.
type crowd struct {
	displaced prometheus.Counter

	mu     sync.Mutex
	guests map[*guest]struct{}
}

// guest is one connection. The crowd's lock guards it. A nil one does nothing.
type guest struct {
	crowd   *crowd
	socket  io.Closer
	network netip.Prefix
	// trusted says that its latest request was let in, and inHand that the node is working on that.
	trusted, inHand bool
	// since is when it came or, while trusted, last made progress.
	since time.Time
}

type guestKey struct{}

func guestOf(r *http.Request) *guest {
	g, _ := r.Context().Value(guestKey{}).(*guest)
	return g
}

// enter waits for room. It returns nil if closed comes first.
func (c *crowd) enter(socket net.Conn, closed <-chan struct{}) *guest {
	remote, _ := netip.ParseAddrPort(socket.RemoteAddr().String()) // those without an address count as one
	g := &guest{crowd: c, socket: socket, network: limit.NetworkOf(remote.Addr())}
	for !c.seat(g) {
		select {
		case <-time.After(grace / 20):
		case <-closed:
			return nil
		}
	}
	return g
}

func (c *crowd) seat(g *guest) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.guests) >= maxConnections {
		idlest := c.idlest()
		if idlest == nil || time.Since(idlest.since) < grace {
			return false
		}
		delete(c.guests, idlest)
		_ = idlest.socket.Close() // it is lost either way
		c.displaced.Inc()
	}
	g.since, c.guests[g] = time.Now(), struct{}{}
	return true
}

// idlest returns the guest that has kept the server waiting longest, at the address that has most
// such. It is a stranger unless those are few, and nil if the node has every request in hand.
func (c *crowd) idlest() (idlest *guest) {
	var strangers, trusted []*guest
	for g := range c.guests {
		if !g.trusted {
			strangers = append(strangers, g)
		} else if !g.inHand {
			trusted = append(trusted, g)
		}
	}
	candidates := trusted
	if len(strangers) > strangersRoom || len(trusted) == 0 {
		candidates = strangers
	}
	at := map[netip.Prefix]int{}
	for _, g := range candidates {
		at[g.network]++
	}
	for _, g := range candidates {
		if idlest == nil || at[g.network] > at[idlest.network] || at[g.network] == at[idlest.network] && g.since.Before(idlest.since) {
			idlest = g
		}
	}
	return idlest
}

func (g *guest) locked(change func()) {
	if g != nil {
		g.crowd.mu.Lock()
		defer g.crowd.mu.Unlock()
		change()
	}
}

// asks notes a new request, which has yet to be let in.
func (g *guest) asks() { g.locked(func() { g.trusted, g.inHand = false, false }) }

// letIn notes that its request may go on, and whether that has come whole.
func (g *guest) letIn(isWhole bool) {
	g.locked(func() { g.trusted, g.inHand, g.since = true, isWhole, time.Now() })
}

// moves notes a step of a body or a reply, after which the server waits for the client.
func (g *guest) moves() {
	g.locked(func() {
		if g.trusted {
			g.inHand, g.since = false, time.Now()
		}
	})
}

func (g *guest) leave() { g.locked(func() { delete(g.crowd.guests, g) }) }
