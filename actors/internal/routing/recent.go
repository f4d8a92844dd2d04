package routing

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/wakurouter/wakurouter/messages"
)

// A message is a repeat if it is among the last maxRecent that its fan-out
// pushed, and that was within recentFor.
const (
	maxRecent = 1 << 17
	recentFor = 10 * time.Minute
)

// Recent is the messages that have been pushed lately, with their receive times. Each fan-out
// adds to a part of its own, since equal messages have equal content topics. Anyone may look up.
type Recent struct{ parts []recentPart }

type recentPart struct {
	mu         sync.Mutex
	receivedAt *simplelru.LRU[messages.Hash, int64]
	// forgotten is the latest receive time that it may no longer have.
	forgotten int64
	// inherited is from before the node started, for all parts alike.
	inherited      map[messages.Hash]int64
	inheritedUntil int64
}

// NewRecent returns a record for so many fan-outs, which remembers nothing yet.
func NewRecent(fanouts int) *Recent {
	r := &Recent{make([]recentPart, fanouts)}
	for i := range r.parts {
		p := &r.parts[i]
		p.forgotten = time.Now().UnixNano() - 1
		p.receivedAt, _ = simplelru.NewLRU(maxRecent, func(_ messages.Hash, at int64) { // fails only for a size under one
			p.forgotten = max(p.forgotten, at)
		})
	}
	return r
}

// Inherit takes, before any fan-out runs, all that history has after a receive time.
func (r *Recent) Inherit(receivedAt map[messages.Hash]int64, after int64) {
	for i := range r.parts {
		p := &r.parts[i]
		p.inherited, p.inheritedUntil, p.forgotten = receivedAt, time.Now().UnixNano(), after
	}
}

// SetBack takes what seems to have come after a receive time to have come then.
func (r *Recent) SetBack(to int64) {
	for i := range r.parts {
		p := &r.parts[i]
		p.mu.Lock()
		for _, hash := range p.receivedAt.Keys() { // oldest first, so the order stays
			at, _ := p.receivedAt.Peek(hash)
			p.receivedAt.Add(hash, min(at, to))
		}
		p.forgotten, p.inheritedUntil = min(p.forgotten, to), min(p.inheritedUntil, to)
		p.mu.Unlock()
	}
}

// ReceivedAt returns when the node received a message that it has pushed, or zero.
func (r *Recent) ReceivedAt(hash messages.Hash) (at int64) {
	for i := 0; at == 0 && i < len(r.parts); i++ {
		at = r.parts[i].find(hash)
	}
	return at
}

// CompleteAfter returns a receive time after which ReceivedAt knows of every push.
func (r *Recent) CompleteAfter() (after int64) {
	for i := range r.parts {
		p := &r.parts[i]
		p.mu.Lock()
		after = max(after, p.forgotten)
		p.mu.Unlock()
	}
	return after
}

func (p *recentPart) find(hash messages.Hash) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at, pushed := p.receivedAt.Peek(hash); pushed {
		return at
	}
	return p.inherited[hash]
}

func (r *Recent) isRepeat(part int, entry *messages.Entry) bool {
	at := r.parts[part].find(messages.Hash(entry.Hash))
	return at != 0 && entry.ReceivedAt-at < int64(recentFor)
}

// add also forgets what is too old to matter, so that memory follows the rate.
func (r *Recent) add(part int, entry *messages.Entry) {
	p, tooOld := &r.parts[part], entry.ReceivedAt-int64(recentFor)
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if _, at, some := p.receivedAt.GetOldest(); !some || at > tooOld {
			break
		}
		p.receivedAt.RemoveOldest()
	}
	if p.inherited != nil && p.inheritedUntil <= tooOld {
		p.inherited, p.forgotten = nil, max(p.forgotten, p.inheritedUntil)
	}
	p.receivedAt.Add(messages.Hash(entry.Hash), entry.ReceivedAt)
}
