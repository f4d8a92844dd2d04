package subscriptions

import (
	"container/list"
	"iter"
	"time"
)

// Deadlines says when each unreachable peer's TTL ends. All peers have the
// same TTL, so deadlines arrive nearly in order and a list keeps them sorted:
// a sweep costs what expires. The zero value is ready.
type Deadlines struct {
	order  list.List
	byPeer map[string]*list.Element
}

type deadline struct {
	peer string
	at   time.Time
}

// Set gives a peer its deadline, in place of any that it had.
func (d *Deadlines) Set(peer string, at time.Time) {
	d.Clear(peer)
	if d.byPeer == nil {
		d.byPeer = map[string]*list.Element{}
	}
	before := d.order.Back()
	for before != nil && before.Value.(deadline).at.After(at) {
		before = before.Prev()
	}
	if before == nil {
		d.byPeer[peer] = d.order.PushFront(deadline{peer, at})
	} else {
		d.byPeer[peer] = d.order.InsertAfter(deadline{peer, at}, before)
	}
}

// Clear removes a peer's deadline, if it has one.
func (d *Deadlines) Clear(peer string) {
	if element, has := d.byPeer[peer]; has {
		d.order.Remove(element)
		delete(d.byPeer, peer)
	}
}

// Len counts the deadlines.
func (d *Deadlines) Len() int { return d.order.Len() }

// All yields each peer and its deadline, earliest first.
func (d *Deadlines) All() iter.Seq2[string, time.Time] {
	return func(yield func(string, time.Time) bool) {
		for element := d.order.Front(); element != nil; element = element.Next() {
			if next := element.Value.(deadline); !yield(next.peer, next.at) {
				return
			}
		}
	}
}

// Sweep removes and returns the peers whose deadline is not after now, earliest first.
func (d *Deadlines) Sweep(now time.Time) []string {
	var expired []string
	for first := d.order.Front(); first != nil && !first.Value.(deadline).at.After(now); first = d.order.Front() {
		peer := first.Value.(deadline).peer
		d.Clear(peer)
		expired = append(expired, peer)
	}
	return expired
}
