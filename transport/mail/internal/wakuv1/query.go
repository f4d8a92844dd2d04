package wakuv1

import (
	"encoding/binary"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// A cursor is the time and hash of the last envelope sent. It is a position, so
// it outlives a restart, and the envelope. status-go drops one of another size.
const cursorSize = 4 + messages.HashSize

const second = int64(time.Second)

// Query returns the query that answers a decoded request.
func (r Request) Query() *messages.Query {
	query := &messages.Query{
		PubsubTopic: messages.MailTopic,
		Start:       int64(r.Lower) * second,
		Order:       messages.Order_ORDER_TIME_HASH,
		Forward:     true,
		Limit:       messages.MaxMailPageSize,
	}
	query.ContentTopics, query.Bloom = r.Filters()
	if r.Upper != 0 {
		query.End = (int64(r.Upper) + 1) * second
	}
	if r.Limit != 0 {
		query.Limit = min(r.Limit, query.Limit)
	}
	if len(r.Cursor) != 0 {
		// A time of zero would ask for the hash to be looked up.
		at := max(1, int64(binary.BigEndian.Uint32(r.Cursor))*second)
		query.Cursor = &messages.Cursor{Time: at, Hash: r.Cursor[4:]}
	}
	return query
}

// Completion returns what ends the answer to the request.
func (r Request) Completion(page *messages.Page) Completion {
	completion := Completion{ID: r.ID}
	if entries := page.GetEntries(); len(entries) > 0 {
		copy(completion.LastEnvelope[:], entries[len(entries)-1].GetHash())
	}
	if next := page.GetNext(); next != nil {
		completion.Cursor = append(binary.BigEndian.AppendUint32(nil, uint32(next.GetTime()/second)), next.GetHash()...)
	}
	return completion
}

// Message returns the envelope as the node carries it under messages.MailTopic.
func (e Received) Message() *messages.WakuMessage {
	return &messages.WakuMessage{Payload: e.RLP, ContentTopic: messages.MailContentTopic(e.Topic), Timestamp: e.Sent() * second}
}
