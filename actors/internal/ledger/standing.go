package ledger

import (
	"math"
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
	behind map[uint64]outbox.Position
	lost   bool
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
	now.behind = map[uint64]outbox.Position{}
	now.lost = !peer.Outbox().Positions(func(subscription uint64, piece outbox.Position) {
		now.behind[subscription] = now.behind[subscription].Join(piece)
	})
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
		position := now.behind[subscription.Number()]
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
