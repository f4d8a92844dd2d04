package fair

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// turnsFade is short, so that a newcomer who floods soon outweighs a steady user.
	turnsFade = 2 * time.Second
	// guess is what a query in progress counts for, beside the time that it has taken.
	guess = 10 * time.Millisecond
	// SpareTurns are kept for those who have none: one for a peer or an address, and one for an
	// address alone. So slow queries, which cannot be interrupted, do not hold up another's.
	SpareTurns = 2
)

// Turns has the places of the queries in progress, and their turns at the store. A turn goes to
// the address that has used the store least of late, and there to the peer that has. When all places
// are taken, the one who has used most gives one up.
type Turns struct {
	maxPlaces, maxTurns int
	began               time.Time
	refused             prometheus.Counter

	mu        sync.Mutex
	used      accounts
	addresses map[netip.Prefix]*party
	peers     map[Sender]*party
	// line has the places that have not had their turn, oldest first.
	line []*Place
	// ousted counts those that have been given up for another, and whose query has yet to end.
	running, ousted int
}

// NewTurns returns so many places and turns, the spare ones aside. The registerer may be nil.
func NewTurns(places, turns int, registerer prometheus.Registerer) *Turns {
	return &Turns{
		maxPlaces: places, maxTurns: turns, began: time.Now(), refused: refusals(registerer, "queries"),
		used: newAccounts(turnsFade), addresses: map[netip.Prefix]*party{}, peers: map[Sender]*party{},
	}
}

// party is what an address or a peer has in progress.
type party struct {
	places, running int
	// starts is the sum of the instants at which the running queries began.
	starts instant
}

func (p *party) elapsed(now instant) time.Duration { return time.Duration(p.running)*now - p.starts }

type stage int

const (
	joined stage = iota
	waiting
	running
	ousted
	left
)

// Place is that of one query.
type Place struct {
	turns         *Turns
	sender        Sender
	address, peer *party
	stage         stage
	start         instant
	// called is closed when it gets its turn, or is ousted.
	called chan struct{}
}

// Join returns a place, which the caller must leave, or a Failure. It does not block.
func (t *Turns) Join(sender Sender) (*Place, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &Place{turns: t, sender: sender, address: join(t.addresses, sender.network), peer: join(t.peers, sender), called: make(chan struct{})}
	if t.line = append(t.line, p); len(t.line)+t.running <= t.maxPlaces {
		return p, nil
	}
	t.refused.Inc()
	greediest := t.greediest()
	if greediest == p || t.ousted >= t.maxOusted(p, greediest) {
		t.vacate(p)
		return nil, t.errFull()
	}
	t.vacate(greediest)
	greediest.stage = ousted
	t.ousted++
	close(greediest.called)
	return p, nil
}

// Taken counts the places in use.
func (t *Turns) Taken() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.line) + t.running
}

// maxOusted bounds the queries that are held up in a hook, though they have lost their place.
// Neighbours get half of that, or one address with ever new peer ids would keep all others out.
func (t *Turns) maxOusted(newcomer, greediest *Place) int {
	if newcomer.address == greediest.address {
		return (t.maxPlaces + 1) / 2
	}
	return t.maxPlaces
}

func (t *Turns) errFull() error {
	return refusal(soon, "the node is busy: %d queries are in progress, and this sender has had its share", t.maxPlaces)
}

// Await returns nil once it is the query's turn, which lasts until Leave.
func (p *Place) Await(ctx context.Context, patience time.Duration) error {
	t := p.turns
	t.mu.Lock()
	if p.stage == joined {
		p.stage = waiting
		t.call()
	}
	t.mu.Unlock()
	select {
	case <-p.called:
	case <-time.After(patience):
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the store is busy")
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.stage == ousted { // only Leave changes it after the call
		return t.errFull()
	}
	return nil
}

// Leave gives the place up, and charges the time of its turn. It acts once, however often it is called.
func (p *Place) Leave() {
	t := p.turns
	t.mu.Lock()
	defer t.mu.Unlock()
	switch p.stage {
	case joined, waiting:
		t.vacate(p)
	case running:
		now := time.Since(t.began)
		t.used.charge(p.sender, float64(now-p.start), now)
		t.count(p, -1)
		t.vacate(p)
		t.call()
	case ousted:
		t.ousted--
	}
	p.stage = left
}

// The rest of this file needs the lock.

// call hands out the turns that are free.
func (t *Turns) call() {
	for now := time.Since(t.began); t.running < t.maxTurns+SpareTurns; {
		next := t.neediest(now)
		if next == nil {
			return
		}
		t.leaveLine(next)
		next.stage, next.start = running, now
		t.count(next, 1)
		close(next.called)
	}
}

// neediest returns the oldest place of the sender that has used least, of those that may have a turn now.
func (t *Turns) neediest(now instant) (neediest *Place) {
	var least standing
	for _, p := range t.line {
		mayStart := t.running < t.maxTurns || t.running == t.maxTurns && p.peer.running == 0 || p.address.running == 0
		if p.stage != waiting || !mayStart || neediest != nil && p.peer == neediest.peer {
			continue
		}
		if s := t.standingOf(p, p.address.running, p.peer.running, now); neediest == nil || s.isBelow(least) {
			neediest, least = p, s
		}
	}
	return neediest
}

// greediest returns the newest place in line of the sender that will have used most, once all its
// queries are answered.
func (t *Turns) greediest() (greediest *Place) {
	now := time.Since(t.began)
	var most standing
	for _, p := range slices.Backward(t.line) {
		if greediest != nil && p.peer == greediest.peer {
			continue
		}
		if s := t.standingOf(p, p.address.places, p.peer.places, now); greediest == nil || most.isBelow(s) {
			greediest, most = p, s
		}
	}
	return greediest
}

// standing is the store's time that a sender's address and the peer itself have used, in nanoseconds.
type standing struct{ address, peer float64 }

func (s standing) isBelow(other standing) bool {
	return s.address < other.address || s.address == other.address && s.peer < other.peer
}

// standingOf adds a guess for so many queries of the address and of the peer.
func (t *Turns) standingOf(p *Place, ofAddress, ofPeer int, now instant) standing {
	address, peer := t.used.balances(p.sender, now)
	return standing{
		address + float64(p.address.elapsed(now)+time.Duration(ofAddress)*guess),
		peer + float64(p.peer.elapsed(now)+time.Duration(ofPeer)*guess),
	}
}

// count adds a place to those that are running, or with a sign of -1 takes it off.
func (t *Turns) count(p *Place, sign int) {
	t.running += sign
	for _, of := range [...]*party{p.address, p.peer} {
		of.running, of.starts = of.running+sign, of.starts+time.Duration(sign)*p.start
	}
}

func (t *Turns) leaveLine(p *Place) {
	if i := slices.Index(t.line, p); i >= 0 {
		t.line = slices.Delete(t.line, i, i+1)
	}
}

func (t *Turns) vacate(p *Place) {
	t.leaveLine(p)
	leave(t.addresses, p.sender.network)
	leave(t.peers, p.sender)
}

func join[Key comparable](parties map[Key]*party, key Key) *party {
	if parties[key] == nil {
		parties[key] = &party{}
	}
	parties[key].places++
	return parties[key]
}

func leave[Key comparable](parties map[Key]*party, key Key) {
	if parties[key].places--; parties[key].places == 0 {
		delete(parties, key)
	}
}
