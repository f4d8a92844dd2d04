package wire

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// beta4 is that dialect, with the time range that its clients added.
type beta4 struct{}

func (beta4) traits() traits {
	return traits{
		forward:       1,
		unsetPageSize: messages.DefaultPageSize,
		errors:        []uint32{historyInvalidCursor, historyTooManyRequests, historyUnavailable},
	}
}

func (beta4) decodeQuery(encoded []byte) (*messages.Query, *PagingInfo, error) {
	var q Beta4Query
	if err := decodeStrictly(encoded, &q); err != nil {
		return nil, nil, err
	}
	query := &messages.Query{
		PubsubTopic:   q.PubsubTopic,
		ContentTopics: topicsOfFilters(q.Filters),
		Start:         max(q.Start, 0),
		Order:         messages.Order_ORDER_TIME_DIGEST,
	}
	if q.End > 0 {
		query.End = saturatingAdd(q.End, 1) // the end is inside the range here
	}
	return query, q.Paging, checkRange(q.Start, q.End)
}

func (beta4) encodeQuery(q *messages.Query, paging *PagingInfo) (proto.Message, error) {
	encoded := &Beta4Query{PubsubTopic: q.PubsubTopic, Filters: filtersOfTopics(q.ContentTopics), Paging: paging, Start: q.Start}
	if q.End != 0 {
		encoded.End = max(q.End-1, q.Start, 1)
	}
	return encoded, nil
}

func (beta4) indexOf(entry *messages.Entry) proto.Message {
	return &Beta4Index{
		Digest:      digestOf(entry),
		ReceivedAt:  &entry.ReceivedAt,
		SentAt:      new(entry.Message.GetTimestamp()),
		PubsubTopic: &entry.PubsubTopic,
	}
}

// decodeIndex goes by the sender's time, which is the same on every node.
func (beta4) decodeIndex(encoded []byte) (*messages.Cursor, error) {
	var index Beta4Index
	if err := decodeStrictly(encoded, &index); err != nil {
		return nil, err
	}
	cursor := &messages.Cursor{
		Time:        cmp.Or(index.GetSentAt(), index.GetReceivedAt()),
		ReceivedAt:  index.GetReceivedAt(),
		PubsubTopic: index.GetPubsubTopic(),
	}
	// js-waku can build an index itself, with the sender's time, cut to the millisecond, as both.
	if index.GetSentAt() == index.GetReceivedAt() && cursor.Time%int64(time.Millisecond) == 0 {
		cursor.Tolerance = int64(time.Millisecond - 1)
	}
	return digestCursor(index.Digest, cursor)
}
