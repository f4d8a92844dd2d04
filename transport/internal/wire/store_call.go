package wire

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// StoreDialect is one form of the store protocol.
type StoreDialect int

// The store dialects, newest first.
const (
	StoreV3 StoreDialect = iota
	StoreBeta4
	StoreBeta3
	StoreBeta2April
	StoreBeta2November
)

// ProtocolID returns the id under which the dialect is spoken.
func (d StoreDialect) ProtocolID() string {
	return [...]string{StoreID, StoreBeta4ID, StoreBeta3ID, StoreBeta2ID, StoreBeta2ID}[d]
}

func (d StoreDialect) layout() layout {
	return [...]layout{nil, beta4{}, beta3{}, april{}, november{}}[d]
}

// StoreCall is a client's request for one page.
type StoreCall struct {
	Dialect StoreDialect
	// ID is the request id. go-waku refuses an empty one.
	ID string
	// Query's Order is ignored, since each dialect has its own.
	Query *messages.Query
	// Cursor is what Decode returned for the page before, and nil at first.
	Cursor []byte
}

// Encode returns the request. It fails if the dialect cannot express the query:
// only v3 knows hashes, beta2 has no time range, and its November layout no
// pubsub topic.
func (r StoreCall) Encode() ([]byte, error) {
	q := r.Query
	if err := q.Validate(); err != nil {
		return nil, err
	}
	switch {
	case len(q.Bloom) > 0 || len(q.GetCursor().GetDigest()) > 0:
		return nil, badRequest("no store dialect takes a bloom filter or a bare digest")
	case r.Dialect == StoreV3:
		return r.encodeV3()
	case len(q.Hashes) > 0 || q.HashesOnly || q.Cursor != nil:
		return nil, badRequest("only store v3 knows message hashes")
	}
	l := r.Dialect.layout()
	direction := l.traits().forward
	if !q.Forward {
		direction = 1 - direction
	}
	query, err := l.encodeQuery(q, &PagingInfo{PageSize: new(int64(q.Limit)), Cursor: r.Cursor, Direction: &direction})
	if err != nil {
		return nil, err
	}
	encoded, err := proto.Marshal(query)
	if err != nil {
		return nil, err
	}
	return proto.Marshal(&HistoryRPC{RequestId: &r.ID, Query: encoded})
}

// Decode returns the entries of a reply, oldest first, and the cursor of the
// next page, which is nil after the last. A page may be empty without being
// the last. A refusal is a *messages.Failure.
//
// No dialect sends receive times. Those before v3 send neither pubsub topic nor
// hash, so an entry has them only if the query names the topic. An entry's topics need not be UTF-8.
func (r StoreCall) Decode(reply []byte) (entries []*messages.Entry, next []byte, err error) {
	if r.Dialect == StoreV3 {
		entries, next, err = r.decodeV3(reply)
	} else {
		entries, next, err = r.decodeLegacy(reply)
	}
	if len(next) == 0 || (len(entries) == 0 && r.Dialect != StoreV3) { // old nwaku always sends a cursor
		next = nil
	}
	return slices.DeleteFunc(entries, r.outsideRange), next, err
}

// outsideRange evens out the ends of a range: nwaku includes the end even in
// v3, and beta3 cannot say a nanosecond.
func (r StoreCall) outsideRange(entry *messages.Entry) bool {
	sent := entry.Message.GetTimestamp()
	return sent != 0 && (sent < r.Query.Start || (r.Query.End != 0 && sent >= r.Query.End))
}

func (r StoreCall) decodeLegacy(reply []byte) (entries []*messages.Entry, next []byte, err error) {
	var rpc HistoryRPC
	if err := Decode(reply, &rpc); err != nil {
		return nil, nil, err
	}
	if code := rpc.Response.GetError(); code != historyOK {
		return nil, nil, r.legacyFailure(code)
	}
	if err := r.checkReplyID(rpc.GetRequestId()); err != nil {
		return nil, nil, err
	}
	// In beta4 that is how the nwaku of 2022 says that it found nothing, and go-waku reads it so.
	if rpc.Response == nil && r.Dialect != StoreBeta4 {
		return nil, nil, badRequest("store's reply holds no response")
	}
	for _, encoded := range rpc.Response.GetMessages() {
		message, err := decodeStored(encoded)
		if err != nil {
			return nil, nil, err
		}
		entry := &messages.Entry{Message: Modernize(message)}
		if r.Query.PubsubTopic != "" {
			entry = messages.NewEntry(r.Query.PubsubTopic, entry.Message, 0)
		}
		entries = append(entries, entry)
	}
	return entries, rpc.Response.GetPaging().GetCursor(), nil
}

func (r StoreCall) legacyFailure(code uint32) error {
	switch {
	case code == historyInvalidCursor && r.Cursor != nil:
		return messages.Failf(messages.Code_CODE_INVALID_CURSOR, "store does not know the cursor: its message may have expired")
	case code == historyInvalidCursor:
		return badRequest("store refused the query, and this dialect does not say why")
	case code == historyTooManyRequests:
		return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "store answered 429: too many requests")
	}
	return messages.Failf(messages.Code_CODE_UNAVAILABLE, "store answered %d: it is unavailable", code)
}

func (r StoreCall) checkReplyID(id string) error {
	if id != r.ID {
		return badRequest("store answered request %.80q, not %q", id, r.ID)
	}
	return nil
}
