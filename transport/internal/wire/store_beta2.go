package wire

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// beta2LayoutOf tells from a request's bytes which of the two specifications
// of beta2 it follows. Both read a query that shows neither as "everything",
// and April is the one that allows that.
func beta2LayoutOf(frame []byte) layout {
	var request HistoryRPC
	if Decode(frame, &request) != nil {
		return april{} // either layout will refuse it
	}
	var found layout = april{}
	for f := range fieldsOf(request.Query) {
		switch {
		case f.number == 4:
			return april{}
		case f.kind != protowire.BytesType:
		case f.number == 2 && isFilter(f.value):
			return april{}
		case f.number == 2 && len(f.value) > 0, f.number == 3 && isPaging(f.value):
			found = november{}
		}
	}
	return found
}

// isFilter reports whether value is one HistoryFilter, rather than a bare topic.
func isFilter(value []byte) bool {
	number, kind, size := protowire.ConsumeField(value)
	return number == 1 && kind == protowire.BytesType && size == len(value)
}

// isPaging reports whether value is a PagingInfo, rather than a pubsub topic,
// whose first character would be the tag of some other field.
func isPaging(value []byte) bool {
	var paging PagingInfo
	return Decode(value, &paging) == nil && len(paging.ProtoReflect().GetUnknown()) == 0
}

// november is beta2 as specified in November 2020.
type november struct{}

func (november) traits() traits {
	return traits{forward: 0, unsetPageSize: messages.MaxPageSize, oldTimestamps: true}
}

func (november) decodeQuery(encoded []byte) (*messages.Query, *PagingInfo, error) {
	var q NovemberQuery
	err := decodeStrictly(encoded, &q)
	return &messages.Query{ContentTopics: q.ContentTopics, Order: messages.Order_ORDER_RECEIVED_DIGEST}, q.Paging, err
}

func (november) encodeQuery(q *messages.Query, paging *PagingInfo) (proto.Message, error) {
	if q.PubsubTopic != "" {
		return nil, badRequest("the November layout of store beta2 cannot ask for a pubsub topic")
	}
	return &NovemberQuery{ContentTopics: q.ContentTopics, Paging: paging}, refuseRange(q)
}

// indexOf gives the message's hash as its digest. A float of seconds moves in
// steps of 128, so the digest alone has to tell a repeated payload apart, and
// this layout leaves open which hash it is.
func (november) indexOf(entry *messages.Entry) proto.Message {
	return &NovemberIndex{Digest: entry.Hash, ReceivedSeconds: float32(NanosToSeconds(entry.ReceivedAt))}
}

func (november) decodeIndex(encoded []byte) (*messages.Cursor, error) {
	var index NovemberIndex
	if err := decodeStrictly(encoded, &index); err != nil || (index.ReceivedSeconds == 0 && isBlank(index.Digest)) {
		return nil, err
	}
	return &messages.Cursor{Hash: index.Digest}, nil
}

// april is beta2 as specified in April 2021.
type april struct{}

func (april) traits() traits {
	return traits{forward: 1, unsetPageSize: messages.MaxPageSize, oldTimestamps: true}
}

func (april) decodeQuery(encoded []byte) (*messages.Query, *PagingInfo, error) {
	var q AprilQuery
	err := decodeStrictly(encoded, &q)
	return &messages.Query{
		PubsubTopic:   q.PubsubTopic,
		ContentTopics: topicsOfFilters(q.Filters),
		Order:         messages.Order_ORDER_RECEIVED_DIGEST,
	}, q.Paging, err
}

func (april) encodeQuery(q *messages.Query, paging *PagingInfo) (proto.Message, error) {
	return &AprilQuery{PubsubTopic: q.PubsubTopic, Filters: filtersOfTopics(q.ContentTopics), Paging: paging}, refuseRange(q)
}

func (april) indexOf(entry *messages.Entry) proto.Message {
	return &AprilIndex{Digest: digestOf(entry), ReceivedSeconds: NanosToSeconds(entry.ReceivedAt)}
}

func (april) decodeIndex(encoded []byte) (*messages.Cursor, error) {
	var index AprilIndex
	if err := decodeStrictly(encoded, &index); err != nil {
		return nil, err
	}
	// A receive time is whole microseconds, which a double keeps exactly.
	return digestCursor(index.Digest, &messages.Cursor{Time: SecondsToNanos(index.ReceivedSeconds)})
}

func refuseRange(q *messages.Query) error {
	if q.Start != 0 || q.End != 0 {
		return badRequest("store beta2 cannot ask for a time range")
	}
	return nil
}
