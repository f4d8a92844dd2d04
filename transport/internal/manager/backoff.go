package manager

import (
	"math/rand/v2"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// A peer is dialled again after firstWait, doubling up to lastWait.
	firstWait, lastWait = 2 * time.Second, 15 * time.Minute
	// isolatedWait is the longest while the node has no relay peer, since the fault may be its own.
	isolatedWait = 30 * time.Second
	// shunnedFor is the wait for a peer that is of another cluster, or was scored out.
	shunnedFor = time.Hour
	// steadyAfter is how long a connection must last for the wait to begin anew. nwaku takes
	// a peer that it has no room for, and cuts it a little later.
	steadyAfter = time.Minute
	// maxBackoffs is twice what the book holds.
	maxBackoffs = 4096
)

type backoff struct {
	why   ending
	seq   uint64
	since time.Time
	// step doubles, and wait is up to a quarter more, so that nodes do not come back together.
	step, wait time.Duration
}

// backoffs holds how long each peer that lost its place is left alone.
type backoffs struct {
	byPeer *simplelru.LRU[peer.ID, backoff]
}

func newBackoffs() backoffs {
	byPeer, _ := simplelru.NewLRU[peer.ID, backoff](maxBackoffs, nil) // fails only for a size under one
	return backoffs{byPeer}
}

func (bs backoffs) note(p *place, why ending) {
	last, _ := bs.byPeer.Get(p.ID)
	step := min(max(2*last.step, firstWait), lastWait)
	switch {
	case why == otherCluster || why == scoredOut:
		step = shunnedFor
	case why == useless || why == surplus:
		step = max(step, steadyAfter)
	case why == cameFirst || !p.connected.IsZero() && time.Since(p.connected) > steadyAfter:
		step = firstWait
	}
	bs.byPeer.Add(p.ID, backoff{why: why, seq: p.seq, since: time.Now(), step: step, wait: step + rand.N(step/4)})
}

// isOver cuts the wait short for a peer that could not be reached and has a newer record, as after a restart.
func (bs backoffs) isOver(c candidate, isolated bool) bool {
	b, waits := bs.byPeer.Peek(c.ID)
	switch {
	case !waits:
		return true
	case b.why == unreachable && c.seq > b.seq:
		b.wait = firstWait
	case isolated && b.why != otherCluster:
		b.wait = min(b.wait, isolatedWait)
	}
	return time.Since(b.since) >= b.wait
}
