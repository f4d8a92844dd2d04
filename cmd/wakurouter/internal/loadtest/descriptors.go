package loadtest

import (
	"fmt"
	"math"
	"sort"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/transport"
)

// spareDescriptors covers the tester's files that are not connections.
const spareDescriptors = 64

// connections is the most that are open at once, over all nodes.
func (p plan) connections() int {
	open := p.Peers + p.Publishers + p.Readers
	open += p.Churning + p.Stalled // a node may meet a peer's successor before it sees the peer go
	if p.FaultEvery > 0 {
		open += p.Peers // a dead link stays open beside the next
	}
	return open
}

// descriptors is the least limit on open files that lets the plan run. A child inherits it.
func (p plan) descriptors() int {
	own := p.connections() + spareDescriptors
	if p.startsNode {
		return max(own, nodeDescriptors(p.connections()))
	}
	return own
}

// nodeDescriptors is the least limit under which a wakurouter node lets so many connections in.
func nodeDescriptors(connections int) int {
	return sort.Search(math.MaxInt32, func(limit int) bool {
		return transport.ConnectionsThatFit(limit, store.OpenFilesUnder(limit).Share) >= connections
	})
}

// peersThatFit is the most peers that the plan could have under a limit on open files.
func (p plan) peersThatFit(limit int) int {
	return sort.Search(maxCount, func(peers int) bool { return p.withPeers(peers+1).descriptors() > limit })
}

func (p plan) checkDescriptors(limit int) error {
	need := p.descriptors()
	if need <= limit {
		return nil
	}
	advice := fmt.Sprintf("raise it with `ulimit -n %d`", need)
	if !p.startsNode {
		each := (p.connections() + p.nodes() - 1) / p.nodes()
		advice += fmt.Sprintf(" (a wakurouter node needs %d for its part)", nodeDescriptors(each))
	}
	if fit := p.peersThatFit(limit); fit >= p.nodes() {
		advice += fmt.Sprintf(", or lower --peers to %d", fit)
	}
	return fmt.Errorf("%d connections need %d file descriptors, and the limit is %d: %s", p.connections(), need, limit, advice)
}
