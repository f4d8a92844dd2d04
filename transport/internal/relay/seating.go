package relay

import "maps"

// seat makes the router know a peer and its topics.
func (t *intake) seat(l *link) {
	t.turn.Lock()
	defer t.turn.Unlock()
	t.tellTopics(l)
}

// unseat makes the router forget a peer, unless that is still sending, or has a new link.
func (t *intake) unseat(l *link) {
	t.turn.Lock()
	defer t.turn.Unlock()
	var stays bool
	t.relay.locked(func() {
		current := t.relay.links[l.peer]
		stays = current != nil && (current != l || l.in != nil)
	})
	if !stays {
		t.relay.router.unseat(l.peer)
	}
}

// unseatAll ends the router's readers once the relay has stopped. A link's owner
// cannot be left to do it, since it may have ended with the actor tree.
func (t *intake) unseatAll() {
	t.turn.Lock()
	defer t.turn.Unlock()
	for _, id := range t.relay.router.seated() {
		t.relay.router.unseat(id)
	}
}

// tellTopics returns the peer's seat, once that has its topics. A link that is gone has none.
func (t *intake) tellTopics(l *link) *seat {
	var topics map[string]bool
	var gone bool
	if t.relay.locked(func() { topics, gone = maps.Clone(l.topics), l.gone }); gone || t.relay.ctx.Err() != nil {
		return nil
	}
	s := t.relay.router.seat(l.peer)
	s.setTopics(topics)
	return s
}

// tell passes a frame to the router as the peer's. Like tellTopics, it needs the turn.
func (t *intake) tell(from *link, frame []byte) {
	s := t.relay.router.seatOf(from.peer)
	if s == nil {
		s = t.tellTopics(from)
	}
	if s != nil {
		s.tell(frame)
	}
}
