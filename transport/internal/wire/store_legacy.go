package wire

import (
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// layout is all that sets one of the dialects before v3 apart from the others.
type layout interface {
	// decodeQuery returns a query's filters and order, and its paging as sent.
	decodeQuery(encoded []byte) (*messages.Query, *PagingInfo, error)
	encodeQuery(query *messages.Query, paging *PagingInfo) (proto.Message, error)
	// decodeIndex returns nil for a blank index, which old nwaku sends for none.
	decodeIndex(encoded []byte) (*messages.Cursor, error)
	indexOf(entry *messages.Entry) proto.Message
	traits() traits
}

type traits struct {
	// forward is the value of PagingInfo.direction that walks forward.
	forward uint32
	// unsetPageSize is the size of a page when the query gives none.
	unsetPageSize int64
	// oldTimestamps says that clients read a message's time from field 4.
	oldTimestamps bool
	// errors are the values of HistoryResponse.error that clients know.
	errors []uint32
}

// The values of HistoryResponse.error.
const (
	historyOK              = 0
	historyInvalidCursor   = 1
	historyTooManyRequests = 429
	historyUnavailable     = 503
)

// noRequestID stands in a refusal for the request's id, as it does in nwaku.
const noRequestID = "N/A"

func answerLegacy(l layout, frame []byte, err error, ask askFunc) ([]byte, error) {
	var request HistoryRPC
	var response *HistoryResponse
	if err == nil {
		err = decodeStrictly(frame, &request)
	}
	if err == nil {
		response, err = legacyResponse(l, &request, ask)
	}
	if err != nil {
		return legacyRefusal(l.traits(), storeRequestID(frame), err)
	}
	return proto.Marshal(&HistoryRPC{RequestId: new(request.GetRequestId()), Response: response})
}

func legacyResponse(l layout, request *HistoryRPC, ask askFunc) (*HistoryResponse, error) {
	query, asked, err := decodeLegacyQuery(l, request)
	if err != nil {
		return nil, err
	}
	page, err := askForPage(ask, query)
	if err != nil {
		return nil, err
	}
	count := int64(len(page.GetEntries()))
	response := &HistoryResponse{Paging: &PagingInfo{PageSize: &count, Direction: new(asked.GetDirection())}}
	if len(l.traits().errors) > 0 {
		response.Error = new(uint32(historyOK))
	}
	if count == 0 {
		return response, nil
	}
	if page.Next != nil && stopsAtShortPage(request) {
		response.Paging.PageSize = new(max(count, asked.GetPageSize()))
	}
	for _, entry := range page.Entries {
		encoded, err := proto.Marshal(Clean(entry.Message))
		if err != nil {
			return nil, err
		}
		if l.traits().oldTimestamps {
			encoded = AppendOldTimestamp(encoded, entry.Message)
		}
		response.Messages = append(response.Messages, encoded)
	}
	response.Paging.Cursor, err = proto.Marshal(l.indexOf(lastWalked(page, query.Forward)))
	return response, err
}

// stopsAtShortPage recognises js-waku, whose request ids alone are UUIDs. It
// takes a page size below the one it asked for as the end of history, so it
// would lose all that follows a page that was capped by bytes or by count.
func stopsAtShortPage(request *HistoryRPC) bool {
	return len(request.GetRequestId()) == 36 && strings.Count(request.GetRequestId(), "-") == 4
}

func decodeLegacyQuery(l layout, request *HistoryRPC) (*messages.Query, *PagingInfo, error) {
	if request.Query == nil {
		return nil, nil, badRequest("request holds no query")
	}
	query, paging, err := l.decodeQuery(request.Query)
	switch {
	case err != nil:
		return nil, nil, err
	case paging.GetPageSize() < 0:
		return nil, nil, badRequest("page size is negative")
	case paging.GetDirection() > 1:
		return nil, nil, badRequest("direction %d is unknown", paging.GetDirection())
	}
	query.Forward = paging.GetDirection() == l.traits().forward
	query.Limit = uint32(min(cmp.Or(paging.GetPageSize(), l.traits().unsetPageSize), messages.MaxPageSize))
	query.Cursor, err = l.decodeIndex(paging.GetCursor())
	return query, paging, err
}

// legacyRefusal says err in a way that every client notices, or returns it.
func legacyRefusal(t traits, requestID string, err error) ([]byte, error) {
	// As in nwaku, any fault of the request is an invalid cursor: there is no other word.
	code := v3Status(messages.AsFailure(err).Code)
	if code != historyTooManyRequests && code != historyUnavailable {
		code = historyInvalidCursor
	}
	if !slices.Contains(t.errors, code) {
		return nil, err
	}
	// go-waku overlooks the other codes, but not an id that is not its own.
	if code != historyInvalidCursor || requestID == "" {
		requestID = noRequestID
	}
	paging := &PagingInfo{PageSize: new(int64(0)), Direction: new(uint32(0))}
	return proto.Marshal(&HistoryRPC{RequestId: &requestID, Response: &HistoryResponse{Paging: paging, Error: &code}})
}

// digestCursor completes a cursor with its digest. It is nil for a blank index.
func digestCursor(digest []byte, cursor *messages.Cursor) (*messages.Cursor, error) {
	switch {
	case cursor.Time == 0 && isBlank(digest):
		return nil, nil
	case cursor.Time <= 0:
		return nil, messages.Failf(messages.Code_CODE_INVALID_CURSOR, "cursor has no time")
	}
	cursor.Digest = digest
	return cursor, nil
}

func isBlank(digest []byte) bool {
	return len(digest) == 0 || (len(digest) == messages.HashSize && messages.Hash(digest) == messages.Hash{})
}

func digestOf(entry *messages.Entry) []byte {
	digest := messages.DigestOf(entry.Message)
	return digest[:]
}

func topicsOfFilters(filters []*HistoryFilter) []string {
	var topics []string
	for _, filter := range filters {
		topics = append(topics, filter.ContentTopic)
	}
	return topics
}

func filtersOfTopics(topics []string) []*HistoryFilter {
	var filters []*HistoryFilter
	for _, topic := range topics {
		filters = append(filters, &HistoryFilter{ContentTopic: topic})
	}
	return filters
}
