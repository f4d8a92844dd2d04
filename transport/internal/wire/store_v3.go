package wire

import (
	"math"
	"net/http"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

func answerV3(frame []byte, err error, ask askFunc) ([]byte, error) {
	var request StoreRequest
	var query *messages.Query
	var page *messages.Page
	if err == nil {
		query, err = decodeV3Query(frame, &request)
	}
	if err == nil {
		page, err = askForPage(ask, query)
	}
	response := &StoreResponse{RequestId: new(request.GetRequestId()), StatusCode: new(uint32(http.StatusOK)), StatusDesc: new("OK")}
	if failure := messages.AsFailure(err); failure != nil {
		response.RequestId = new(storeRequestID(frame))
		response.StatusCode = new(v3Status(failure.Code))
		response.StatusDesc = new(strings.ToValidUTF8(failure.Reason, "?"))
		return proto.Marshal(response)
	}
	for _, entry := range page.GetEntries() {
		item := &StoreResponse_Item{Hash: entry.Hash}
		if request.IncludeData {
			item.Message, item.PubsubTopic = Clean(entry.Message), &entry.PubsubTopic
		}
		response.Items = append(response.Items, item)
	}
	if page.GetNext() != nil {
		response.Cursor = lastWalked(page, query.Forward).Hash
	}
	return proto.Marshal(response)
}

func decodeV3Query(frame []byte, request *StoreRequest) (*messages.Query, error) {
	if err := decodeStrictly(frame, request); err != nil {
		return nil, err
	}
	if request.RequestId == nil {
		return nil, badRequest("request has no id")
	}
	query := &messages.Query{
		PubsubTopic:   request.GetPubsubTopic(),
		ContentTopics: request.ContentTopics,
		Start:         max(request.GetTimeStart(), 0),
		End:           request.GetTimeEnd(),
		Hashes:        request.Hashes,
		Order:         messages.Order_ORDER_TIME_HASH,
		Forward:       request.Forward,
		Limit:         uint32(min(request.GetLimit(), math.MaxUint32)),
		HashesOnly:    !request.IncludeData,
	}
	if len(request.Cursor) > 0 {
		query.Cursor = &messages.Cursor{Hash: request.Cursor}
	}
	return query, checkRange(query.Start, query.End)
}

// v3Status keeps to the codes that nwaku's client knows by name.
func v3Status(code messages.Code) uint32 {
	switch {
	case code == messages.Code_CODE_TOO_MANY_REQUESTS:
		return http.StatusTooManyRequests
	case code >= messages.Code_CODE_BAD_REQUEST && code < messages.Code_CODE_INTERNAL:
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

// lastWalked returns the entry that the next page starts past.
func lastWalked(page *messages.Page, forward bool) *messages.Entry {
	if forward {
		return page.Entries[len(page.Entries)-1]
	}
	return page.Entries[0]
}

func (r StoreCall) encodeV3() ([]byte, error) {
	q := r.Query
	request := &StoreRequest{
		RequestId:     &r.ID,
		IncludeData:   !q.HashesOnly,
		PubsubTopic:   unlessZero(q.PubsubTopic),
		ContentTopics: q.ContentTopics,
		TimeStart:     unlessZero(q.Start),
		TimeEnd:       unlessZero(q.End),
		Hashes:        q.Hashes,
		Cursor:        r.Cursor,
		Forward:       q.Forward,
		Limit:         unlessZero(uint64(q.Limit)),
	}
	if request.Cursor == nil {
		request.Cursor = q.GetCursor().GetHash()
	}
	return proto.Marshal(request)
}

func (r StoreCall) decodeV3(reply []byte) (entries []*messages.Entry, next []byte, err error) {
	response, err := decodeResponse(reply)
	if err != nil {
		return nil, nil, err
	}
	if status := response.GetStatusCode(); status != http.StatusOK {
		return nil, nil, messages.Failf(v3Code(status, response.GetStatusDesc()), "store answered %d %.200q", status, response.GetStatusDesc())
	}
	if err := r.checkReplyID(response.GetRequestId()); err != nil {
		return nil, nil, err
	}
	for _, item := range response.Items {
		if len(item.Hash) != messages.HashSize || (item.Message == nil && !r.Query.HashesOnly) {
			return nil, nil, badRequest("store sent an entry that lacks its hash or its message")
		}
		entries = append(entries, &messages.Entry{PubsubTopic: item.GetPubsubTopic(), Message: item.Message, Hash: item.Hash})
	}
	return entries, response.Cursor, nil
}

func v3Code(status uint32, description string) messages.Code {
	switch {
	case status == http.StatusTooManyRequests:
		return messages.Code_CODE_TOO_MANY_REQUESTS
	case status >= http.StatusInternalServerError:
		return messages.Code_CODE_UNAVAILABLE
	case strings.Contains(strings.ToLower(description), "cursor"): // v3 has no code for it
		return messages.Code_CODE_INVALID_CURSOR
	}
	return messages.Code_CODE_BAD_REQUEST
}

func unlessZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
