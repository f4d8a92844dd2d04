package relay

import (
	"math"
	"net/netip"
	"time"
)

// Waku's parameters for the scores of GossipSub 1.1. Its other terms have no weight.
const (
	meshWeight, meshCap            = 0.01, 10 // for each topic and second in the mesh
	firstWeight, firstCap          = 1, 10    // for each topic and message that came from the peer first
	invalidWeight                  = -100     // for each topic, times the square of its rejected messages
	crowdWeight, crowdThreshold    = -50, 5   // times the square of the peers too many at its address
	faultWeight, earlyGraftFault   = -10, 0.1 // times the square of its faults
	messageDecay, faultDecay       = 0.5, 0.986
	decayEvery, decayToZero        = 12 * time.Second, 0.01
	gossipThreshold                = -100 // below it, no gossip goes either way
	publishThreshold               = -1000
	graylistThreshold              = -10_000
	retainScoreFor, retainedScores = 10 * time.Minute, 4096
)

// conduct is what a peer has done lately. It outlives the link of one that has done harm.
type conduct struct {
	first, invalid map[string]float64
	faults         float64
	decayed        time.Time
}

func newConduct(now time.Time) *conduct {
	return &conduct{first: map[string]float64{}, invalid: map[string]float64{}, decayed: now}
}

func (c *conduct) delivered(topic string) { c.first[topic] = min(c.first[topic]+1, firstCap) }

func (c *conduct) isClean() bool { return len(c.invalid) == 0 && c.faults == 0 }

func (c *conduct) decay(now time.Time) {
	periods := now.Sub(c.decayed) / decayEvery
	if periods <= 0 {
		return
	}
	c.decayed = c.decayed.Add(periods * decayEvery)
	for _, counts := range []map[string]float64{c.first, c.invalid} {
		for topic := range counts {
			if counts[topic] *= math.Pow(messageDecay, float64(periods)); counts[topic] < decayToZero {
				delete(counts, topic)
			}
		}
	}
	if c.faults *= math.Pow(faultDecay, float64(periods)); c.faults < decayToZero {
		c.faults = 0
	}
}

func (c *conduct) score() float64 {
	score := 0.0 // a product with no faults is -0, which would show so
	score += faultWeight * c.faults * c.faults
	for _, count := range c.first {
		score += firstWeight * count
	}
	for _, count := range c.invalid {
		score += invalidWeight * count * count
	}
	return score
}

// rescore brings a link's score up to date. Like the rest of this file, it needs the relay's lock.
func (l *link) rescore(now time.Time) {
	l.conduct.decay(now)
	surplus := float64(max(l.crowd-crowdThreshold, 0))
	l.score = l.conduct.score() + crowdWeight*surplus*surplus
	for _, since := range l.mesh.joined {
		l.score += meshWeight * min(now.Sub(since).Truncate(time.Second).Seconds(), meshCap)
	}
	graylisted := l.isBelow(graylistThreshold)
	if was := l.graylisted.Swap(graylisted); graylisted && !was && l.in != nil {
		l.relay.metrics.befell(graylist)
		l.hangUpAll()
	}
}

// rank is the score on which the node acts. A named peer's is never below zero.
func (l *link) rank() float64 {
	if l.named {
		return max(l.score, 0)
	}
	return l.score
}

func (l *link) isBelow(threshold float64) bool { return l.rank() < threshold }

// punish counts a message that every node of the network would have rejected.
func (l *link) punish(topic string, now time.Time) {
	l.conduct.decay(now)
	l.conduct.invalid[topic]++
	l.rescore(now)
}

// countCrowds tells each link how many relay peers are at its public address. An address that is not
// public may be a proxy's or a test's, and one with a named peer is the operator's choice.
func (r *Relay) countCrowds() {
	crowds, trusted := map[netip.Prefix]int{}, map[netip.Prefix]bool{{}: true}
	for _, l := range r.links {
		if l.named {
			trusted[l.publicAt] = true
		} else if l.in != nil {
			crowds[l.publicAt]++
		}
	}
	for _, l := range r.links {
		if l.crowd = crowds[l.publicAt]; trusted[l.publicAt] {
			l.crowd = 0
		}
	}
}

// retainConduct keeps a peer from shedding its score by going away.
func (r *Relay) retainConduct(l *link) {
	if !l.conduct.isClean() {
		r.conducts.Add(l.peer, l.conduct)
	}
}

// restoreConduct gives a new link what is retained of its peer.
func (r *Relay) restoreConduct(l *link, now time.Time) {
	if retained, known := r.conducts.Peek(l.peer); known && now.Sub(retained.decayed) < retainScoreFor {
		l.conduct = retained
	}
	r.conducts.Remove(l.peer)
	l.rescore(now)
}
