package httpapi

import (
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// replayBytes is about how much of history a stream holds while its client reads. Whole pages
// would let a thousand streams hold gigabytes.
const replayBytes = 64 << 10

// replay sends what history has from the client's place up to the subscription. It goes by receive
// times, so a message's timestamp cannot hide it. The place passes a gap only after the client is told.
func (s *stream) replay(ctx context.Context) error {
	settling, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	through, err := s.node.Settle(settling)
	if err != nil {
		return orGone(ctx, err)
	}
	if s.isForeign || slices.Max(s.place.lanes) > through {
		s.tellOfGap("unknown_id", "the id is from another node, or from before this one lost track of its history")
		for i := range s.place.lanes {
			s.place.lanes[i] = min(s.place.lanes[i], s.opened.Through)
		}
	}
	had, told := slices.Clone(s.place.lanes), s.sentThrough()
	query := proto.CloneOf(s.filter)
	query.Order, query.Forward, query.Limit = messages.Order_ORDER_RECEIVED_DIGEST, true, messages.MaxPageSize
	query.Start, query.End = told+1, through+1
	for more := true; more; more = query.Cursor != nil {
		page, lacking, err := s.read(ctx, query)
		if messages.AsFailure(err).GetCode() == messages.Code_CODE_FORBIDDEN {
			s.tellOfGap("forbidden", "this client may not read history: "+err.Error())
			break
		} else if err != nil {
			return orGone(ctx, err)
		}
		if lacking > told {
			s.tellOfGap("history_gap", "history may lack messages that came after the id")
			told = lacking
		}
		for _, entry := range page.GetEntries() {
			if entry.ReceivedAt > s.opened.Through {
				s.replayed[messages.Hash(entry.Hash)] = true
			}
			if entry.ReceivedAt > had[s.laneOf(entry.Message.ContentTopic)] {
				s.passHistory(entry.ReceivedAt)
				s.events.message(entry, s.place)
			}
		}
		query = proto.CloneOf(query) // the node may still hold it
		query.Cursor, query.Limit = page.GetNext(), uint32(min(2*len(page.GetEntries())+1, messages.MaxPageSize))
		if err := s.flush(); err != nil {
			return err
		}
	}
	s.passHistory(through)
	return nil
}

// read asks what history lacks after the page, since a trim may get there first.
func (s *stream) read(ctx context.Context, query *messages.Query) (page *messages.Page, lacking int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	if s.opened.HasHistory {
		if page, err = s.node.Query(ctx, query); err != nil {
			return nil, 0, err
		}
		page = shortened(page)
	}
	lacking, err = s.node.Lacking(ctx, query.ContentTopics)
	return page, lacking, err
}

// shortened ends a page with the message that reaches replayBytes.
func shortened(page *messages.Page) *messages.Page {
	bytes := 0
	for i, entry := range page.GetEntries() {
		if bytes += proto.Size(entry); bytes >= replayBytes && i+1 < len(page.Entries) {
			return &messages.Page{Entries: slices.Clone(page.Entries[:i+1]), Next: &messages.Cursor{Hash: entry.Hash}}
		}
	}
	return page
}

// passHistory moves the place on, once history's messages up to a receive time are sent. In a
// shared store two may have one time, and other nodes have yet to write some of the latest.
func (s *stream) passHistory(through int64) {
	if s.opened.Lanes == 0 {
		through = min(through-1, s.opened.Through)
	}
	s.place.reach(through)
}

// orGone makes err a Failure, unless it is only that the stream has ended.
func orGone(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return messages.AsFailure(err)
}
