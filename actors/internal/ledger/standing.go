package ledger

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/messages"
)

// One mark in the header stands for all the peers that keep up, so that their records need no
// writing. Any other peer has positions of its own.
const (
	// maxMarkLag is the most that the mark waits for a push to be confirmed.
	maxMarkLag = messages.ConfirmWithin + 250*time.Millisecond
	// maxMarkAge is how old that push's timestamp may be. From the mark alone, the next run
	// could not tell a much older one from history that was copied in.
	maxMarkAge = time.Minute
)

// standing is how far a peer's subscriptions have come. The zero value is as far as the mark.
type standing struct {
	// behind is sorted. A map would be a quarter of what an absent peer weighs.
	behind []position
	lost   bool
}

type position struct {
	subscription uint64
	outbox.Position
}

func (s standing) find(subscription uint64) (at int, found bool) {
	return slices.BinarySearchFunc(s.behind, subscription, func(p position, n uint64) int { return cmp.Compare(p.subscription, n) })
}

func (s *standing) add(subscription uint64, piece outbox.Position) {
	if at, found := s.find(subscription); found {
		s.behind[at].Position = s.behind[at].Join(piece)
	} else {
		s.behind = slices.Insert(s.behind, at, position{subscription, piece})
	}
}

func (s standing) of(subscription uint64) (p outbox.Position) {
	if at, found := s.find(subscription); found {
		p = s.behind[at].Position
	}
	return p
}

// patience returns the receive time after which a push that is unconfirmed may hold the mark back.
func (l *Ledger) patience() int64 { return max(l.header.Mark, time.Now().Add(-maxMarkLag).UnixNano()) }

// standingOf also returns a receive time that the mark must stay before, for the peer's sake.
func (l *Ledger) standingOf(peer *roster.Peer, patience int64) (now standing, owedFrom int64) {
	var all outbox.Position
	whole := peer.Outbox().Positions(func(_ uint64, piece outbox.Position) { all = all.Join(piece) })
	switch from := all.From + int64(l.Skew); {
	case !whole || all.Lost:
		return standing{lost: true}, math.MaxInt64
	case all == outbox.Position{}:
		return now, math.MaxInt64
	case from > patience && all.Needs > from-int64(maxMarkAge) && peer.Attachment() != nil:
		return now, from
	}
	whole = peer.Outbox().Positions(now.add)
	now.lost = !whole
	return now, math.MaxInt64
}

// recordOf returns nil for a peer with nothing to save.
func (l *Ledger) recordOf(peer *roster.Peer, now standing) *Record {
	if peer == nil {
		return nil
	}
	record := &Record{Peer: peer.ID(), Lost: now.lost}
	for _, subscription := range peer.Subscriptions() {
		if !roster.Lasts(subscription.Dialect()) {
			continue
		}
		position := now.of(subscription.Number())
		saved := &Record_Subscription{Dialect: subscription.Dialect(), Id: subscription.ID(), From: position.From, Needs: position.Needs}
		for c, after := range subscription.Each {
			saved.Criteria = append(saved.Criteria, &Record_Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic, After: after})
		}
		if record.Lost = record.Lost || position.Lost; len(saved.Criteria) > 0 {
			record.Subscriptions = append(record.Subscriptions, saved)
		}
	}
	if len(record.Subscriptions) == 0 {
		return nil
	}
	if deadline := peer.Deadline(); !deadline.IsZero() {
		record.AwaySince = new(int64(deadline.Add(-l.TTL).Sub(l.born)))
	}
	return record
}
