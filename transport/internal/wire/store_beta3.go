package wire

import (
	"cmp"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// doubleError bounds how far a time in nanoseconds moves on its way through a
// double of seconds. It is too small to reach the next whole microsecond.
const doubleError = int64(time.Microsecond - 1)

// beta3 is that dialect in its later layout, from nwaku 0.5 and js-waku 0.9 on.
type beta3 struct{}

func (beta3) traits() traits {
	return traits{forward: 1, unsetPageSize: messages.MaxPageSize, oldTimestamps: true, errors: []uint32{historyInvalidCursor}}
}

func (beta3) decodeQuery(encoded []byte) (*messages.Query, *PagingInfo, error) {
	var q Beta3Query
	if err := decodeStrictly(encoded, &q); err != nil {
		return nil, nil, err
	}
	if math.IsNaN(q.StartSeconds) || math.IsNaN(q.EndSeconds) {
		return nil, nil, badRequest("time range is not a number")
	}
	query := &messages.Query{
		PubsubTopic:   q.PubsubTopic,
		ContentTopics: topicsOfFilters(q.Filters),
		Start:         max(SecondsToNanos(q.StartSeconds)-doubleError, 0),
		Order:         messages.Order_ORDER_TIME_DIGEST,
	}
	if q.EndSeconds > 0 {
		query.End = saturatingAdd(SecondsToNanos(q.EndSeconds), doubleError+1)
	}
	return query, q.Paging, checkRange(q.StartSeconds, q.EndSeconds)
}

func (beta3) encodeQuery(q *messages.Query, paging *PagingInfo) (proto.Message, error) {
	return &Beta3Query{
		PubsubTopic:  q.PubsubTopic,
		Filters:      filtersOfTopics(q.ContentTopics),
		Paging:       paging,
		StartSeconds: NanosToSeconds(q.Start),
		EndSeconds:   NanosToSeconds(q.End),
	}, nil
}

func (beta3) indexOf(entry *messages.Entry) proto.Message {
	return &Beta3Index{
		Digest:          digestOf(entry),
		ReceivedSeconds: new(NanosToSeconds(entry.ReceivedAt)),
		SentSeconds:     new(NanosToSeconds(entry.Message.GetTimestamp())),
	}
}

func (beta3) decodeIndex(encoded []byte) (*messages.Cursor, error) {
	var index Beta3Index
	if err := decodeStrictly(encoded, &index); err != nil {
		return nil, err
	}
	cursor := &messages.Cursor{ReceivedAt: SecondsToNanos(index.GetReceivedSeconds()), Tolerance: doubleError}
	if seconds := cmp.Or(index.GetSentSeconds(), index.GetReceivedSeconds()); seconds != 0 {
		cursor.Time = max(SecondsToNanos(seconds), 1)
	}
	return digestCursor(index.Digest, cursor)
}

func saturatingAdd(nanos, more int64) int64 {
	return min(nanos, math.MaxInt64-more) + more
}
