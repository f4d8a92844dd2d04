package mail

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
)

// minLobby keeps room for handshakes under low limits on peers, so that those
// who are refused can be told why.
const minLobby = 64

func networkOf(address net.Addr) netip.Prefix {
	return limit.NetworkOf(addressOf(address))
}

// lobby holds the connections that are still in their handshake. When it is
// full the oldest goes, so idle sockets cannot keep a good client out.
type lobby struct {
	limit, limitPerAddress int

	mu     sync.Mutex
	guests []*guest // oldest first
}

type guest struct {
	network netip.Prefix
	// ctx ends the handshake.
	ctx    context.Context
	cancel context.CancelFunc
}

func (l *lobby) enter(ctx context.Context, network netip.Prefix, timeout time.Duration) *guest {
	g := &guest{network: network}
	g.ctx, g.cancel = context.WithTimeout(ctx, timeout)
	l.mu.Lock()
	defer l.mu.Unlock()
	neighbours, oldest := 0, 0
	for i, other := range slices.Backward(l.guests) {
		if other.network == network {
			neighbours, oldest = neighbours+1, i
		}
	}
	if neighbours >= l.limitPerAddress {
		l.remove(oldest)
	} else if len(l.guests) >= l.limit {
		l.remove(0)
	}
	l.guests = append(l.guests, g)
	return g
}

func (l *lobby) leave(g *guest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.guests, g); i >= 0 {
		l.remove(i)
	}
}

func (l *lobby) remove(i int) {
	l.guests[i].cancel()
	l.guests = slices.Delete(l.guests, i, i+1)
}

// roster holds the peers past their handshake, one for each key.
type roster struct {
	limit, limitPerAddress int

	mu         sync.Mutex
	peers      map[devp2p.NodeID]*peer
	perAddress map[netip.Prefix]int
}

func newRoster(limit, limitPerAddress int) *roster {
	return &roster{
		limit:           limit,
		limitPerAddress: limitPerAddress,
		peers:           make(map[devp2p.NodeID]*peer),
		perAddress:      make(map[netip.Prefix]int),
	}
}

// join seats a peer. It takes the seat of an older connection with its key, which
// is returned: a phone that changed networks must not wait for that to time out.
func (r *roster) join(p *peer) (replaced *peer, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	replaced = r.peers[p.conn.Remote]
	switch {
	case replaced == nil && len(r.peers) >= r.limit:
		return nil, errFull
	case (replaced == nil || replaced.network != p.network) && r.perAddress[p.network] >= r.limitPerAddress:
		return nil, errAddressFull
	case replaced != nil:
		r.unseat(replaced)
	}
	r.peers[p.conn.Remote] = p
	r.perAddress[p.network]++
	return replaced, nil
}

func (r *roster) leave(p *peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.peers[p.conn.Remote] == p {
		r.unseat(p)
	}
}

func (r *roster) unseat(p *peer) {
	delete(r.peers, p.conn.Remote)
	if r.perAddress[p.network]--; r.perAddress[p.network] == 0 {
		delete(r.perAddress, p.network)
	}
}

func (r *roster) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.peers)
}

func (r *roster) list() []*peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.peers), func(a, b *peer) int { return cmp.Compare(a.name, b.name) })
}
