package storesync

import (
	"errors"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// This file turns our own protocol's messages into those of package ranges, and back.

var errMalformed = errors.New("its ranges are malformed, or out of order")

func topicsOf(scope ranges.Scope) *Topics {
	return &Topics{Pubsub: scope.PubsubTopics, Content: scope.ContentTopics}
}

func (t *Topics) scope() ranges.Scope { return ranges.NewScope(t.GetPubsub(), t.GetContent()) }

func placeOf(item ranges.Item) *Place {
	if item == ranges.At(item.Time) {
		return &Place{Time: item.Time}
	}
	return &Place{Time: item.Time, Hash: item.Hash[:]}
}

func (p *Place) item() (item ranges.Item, wellFormed bool) {
	item.Time = p.GetTime()
	copy(item.Hash[:], p.GetHash())
	return item, item.Time >= 0 && (len(p.GetHash()) == 0 || len(p.GetHash()) == messages.HashSize)
}

func spanOf(r ranges.Range) *Span { return &Span{From: placeOf(r.From), To: placeOf(r.To)} }

// rangeAfter fails unless the span is a range that begins at a place, or later.
func (s *Span) rangeAfter(place ranges.Item) (ranges.Range, error) {
	from, goodFrom := s.GetFrom().item()
	to, goodTo := s.GetTo().item()
	r := ranges.Range{From: from, To: to}
	if !goodFrom || !goodTo || r.IsEmpty() || from.Before(place) {
		return r, errMalformed
	}
	return r, nil
}
