package loadtest

import (
	"math"
	"math/bits"
	"slices"
)

// topicOfEachPeer gives the topic of rank k a share of the peers that is equal
// or, when skewed, in proportion to 1/k.
func (p plan) topicOfEachPeer() []int {
	shares, total := make([]float64, p.Topics), 0.0
	for rank := range shares {
		if p.Popularity == "skewed" {
			total += 1 / float64(rank+1)
		} else {
			total++
		}
		shares[rank] = total
	}
	topics := make([]int, p.Peers)
	for peer := range topics {
		topics[peer], _ = slices.BinarySearch(shares, total*(float64(peer)+0.5)/float64(p.Peers))
	}
	return topics
}

// roleOfEachPeer spreads the roles evenly, so that every topic has its share.
func (p plan) roleOfEachPeer() []role {
	roles := make([]role, p.Peers)
	special := p.Churning + p.Stalled
	for i := range special {
		role := churning
		if (i+1)*p.Stalled/special > i*p.Stalled/special {
			role = stalled
		}
		roles[i*p.Peers/special] = role
	}
	return roles
}

// nodeOfEachPeer deals out one role after the other, so that every node has its share of each.
func (p plan) nodeOfEachPeer() []int {
	nodes, roles, dealt := make([]int, p.Peers), p.roleOfEachPeer(), 0
	for _, dealing := range []role{steady, churning, stalled} {
		for peer, role := range roles {
			if role == dealing {
				nodes[peer] = dealt % p.nodes()
				dealt++
			}
		}
	}
	return nodes
}

// scatter maps 0, 1, 2… to points of [0, 1) that cover it evenly at every stage.
func scatter(n int) float64 {
	_, fraction := math.Modf(float64(n) * math.Phi)
	return fraction
}

// readsOnePush halves the peers by a rule that has no period, so that every role has both kinds.
func (p plan) readsOnePush(peer int) bool {
	return p.Client == "one-push" || p.Client == "both" && bits.OnesCount(uint(peer))%2 == 0
}
