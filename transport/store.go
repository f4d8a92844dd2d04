package transport

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// js-waku asks for a range of time day by day, from 1970 if told to, and gives up on a 429.
const (
	// queryPatience is how long a query may wait for the peer's rate to allow it.
	queryPatience = time.Second
	// A search of a range that finds nothing is charged for its time: as a whole query
	// if it takes wholeQueryTime, and never as less than leastQueryShare of one.
	wholeQueryTime  = 5 * time.Millisecond
	leastQueryShare = 1.0 / 20
)

// answerStore serves every store dialect.
func (s *Server) answerStore(x *exchange) ([]byte, error) {
	// Stands unless the request turns out to hold a query.
	x.outcome = messages.Failf(messages.Code_CODE_BAD_REQUEST, "not a query")
	refusal := x.allow()
	if messages.AsFailure(refusal).GetCode() == messages.Code_CODE_TOO_MANY_REQUESTS &&
		x.family.limiter.Wait(x.conn.ctx, string(x.conn.RemotePeer()), queryPatience) {
		refusal = nil
	}
	return wire.AnswerStore(string(x.stream.Protocol()), x.frame, x.readErr, func(query *messages.Query) (page *messages.Page, err error) {
		if err = refusal; err == nil {
			page, err = s.query(x, query)
		}
		x.outcome = err
		return page, err
	})
}

func (s *Server) query(x *exchange, query *messages.Query) (*messages.Page, error) {
	if err := query.Validate(); err != nil {
		return nil, err
	}
	query.Peer, query.Address = x.peer(), x.conn.address.AsSlice()
	began := time.Now()
	page, err := s.node.Service.Query(x.conn.ctx, query)
	if size := int64(proto.Size(page)); err == nil && size > exemptTransfer {
		err = x.holdTransfer(size)
	}
	if err != nil {
		return nil, err
	}
	// History may hold topics that the node does not serve. A node that copies it names no content
	// topic, and asks for all its own shards, of which it may well have more.
	if len(page.GetEntries()) == 0 && len(query.GetContentTopics()) > 0 {
		s.judgeTopics(x.conn, query.GetPubsubTopic(), query.GetContentTopics()...)
	}
	x.family.limiter.Refund(string(x.conn.RemotePeer()), 1-shareOf(query, page, time.Since(began)))
	return page, nil
}

// shareOf returns how much of a whole query an answer counts for, in its peer's rate.
func shareOf(query *messages.Query, page *messages.Page, took time.Duration) float64 {
	if len(page.GetEntries()) > 0 || query.End == 0 || len(query.Hashes) > 0 {
		return 1
	}
	return min(max(float64(took)/float64(wholeQueryTime), leastQueryShare), 1)
}
