package client

import (
	"bytes"
	"container/heap"

	"github.com/wakurouter/wakurouter/messages"
)

const defaultRemember = 100_000

// position is a place in history's order.
type position struct {
	time int64
	hash messages.Hash
}

func (p position) before(other position) bool {
	return p.time < other.time || p.time == other.time && bytes.Compare(p.hash[:], other.hash[:]) < 0
}

// seen remembers the messages delivered. When it is full it forgets the one
// that is first in history's order, so it knows exactly about every message
// past its horizon, and history is trusted only there.
type seen struct {
	capacity int
	hashes   map[messages.Hash]struct{}
	order    positions
	horizon  position
}

func newSeen(capacity int) *seen {
	return &seen{capacity: capacity, hashes: map[messages.Hash]struct{}{}}
}

func (s *seen) has(hash messages.Hash) bool {
	_, found := s.hashes[hash]
	return found
}

func (s *seen) mayHaveForgotten(p position) bool { return !s.horizon.before(p) }

// add reports whether the message is new.
func (s *seen) add(p position) bool {
	if s.has(p.hash) {
		return false
	}
	// Room is made first, so that even a backdated message is remembered for a while.
	if len(s.order) == s.capacity {
		oldest := heap.Pop(&s.order).(position)
		delete(s.hashes, oldest.hash)
		if s.horizon.before(oldest) {
			s.horizon = oldest
		}
	}
	heap.Push(&s.order, p)
	s.hashes[p.hash] = struct{}{}
	return true
}

// positions is a heap, with the first position on top.
type positions []position

func (p positions) Len() int           { return len(p) }
func (p positions) Less(i, j int) bool { return p[i].before(p[j]) }
func (p positions) Swap(i, j int)      { p[i], p[j] = p[j], p[i] }
func (p *positions) Push(x any)        { *p = append(*p, x.(position)) }

func (p *positions) Pop() any {
	last := (*p)[len(*p)-1]
	*p = (*p)[:len(*p)-1]
	return last
}
