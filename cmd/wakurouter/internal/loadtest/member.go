package loadtest

import (
	"fmt"
	"sync/atomic"
)

// member is one of a run's nodes, and its share of the counts.
type member struct {
	target
	about about
	index int
	// label tells it from the others in a message, and is empty if there are none.
	label string

	// peakMemory is the most in any sample. It is the sampler's, until that stops.
	peakMemory float64

	accepted, failedPublishes, received atomic.Uint64
	answered, failedQueries, missing    atomic.Uint64
	pushLatency, queryLatency           *histogram
	// owed and delivered count its pushes by the node at which their message was published.
	owed, delivered []atomic.Uint64
}

func newMembers(targets []target) []*member {
	members := make([]*member, len(targets))
	for i, t := range targets {
		members[i] = &member{
			target: t, index: i, label: when(len(targets) > 1, nodeName(i)),
			pushLatency: newHistogram(), queryLatency: newHistogram(),
			owed: make([]atomic.Uint64, len(targets)), delivered: make([]atomic.Uint64, len(targets)),
		}
	}
	return members
}

// nodeName counts from 1, in the order of the flags.
func nodeName(index int) string { return fmt.Sprint("node ", index+1) }

// at says where something was done, if there is more than one place.
func (m *member) at(doing string) string { return doing + when(m.label != "", " at "+m.label) }

// book adds what one visit was owed, and what it got of that.
func (m *member) book(topic *topic, owed, delivered spans) {
	nodes := len(m.owed)
	for origin := range nodes {
		m.owed[origin].Add(topic.publishedAt(origin, nodes, owed))
		m.delivered[origin].Add(topic.publishedAt(origin, nodes, delivered))
	}
}
