package wire

import (
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// StoreIDs returns the protocol ids that AnswerStore serves, newest first.
func StoreIDs() []string {
	return []string{StoreID, StoreBeta4ID, StoreBeta3ID, StoreBeta2ID}
}

// AnswerStore returns the reply to one store request, which it puts to ask as a
// query. readErr is why the request could not be read, if it could not, and
// request is then its beginning. An error means that the dialect has no way to
// say it: reset the stream.
func AnswerStore(protocolID string, request []byte, readErr error, ask func(*messages.Query) (*messages.Page, error)) (reply []byte, err error) {
	switch protocolID {
	case StoreID:
		return answerV3(request, readErr, ask)
	case StoreBeta4ID:
		return answerLegacy(beta4{}, request, readErr, ask)
	case StoreBeta3ID:
		return answerLegacy(beta3{}, request, readErr, ask)
	case StoreBeta2ID:
		return answerLegacy(beta2LayoutOf(request), request, readErr, ask)
	}
	return nil, fmt.Errorf("%q is not a store protocol", protocolID)
}

type askFunc = func(*messages.Query) (*messages.Page, error)

// askForPage never returns an empty page before the last, since clients stop there.
func askForPage(ask askFunc, query *messages.Query) (*messages.Page, error) {
	page, err := ask(query)
	if err == nil && len(page.GetEntries()) == 0 && page.GetNext() != nil {
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the page expired while it was read")
	}
	return page, err
}

// decodeStrictly is Decode, but refuses a known field of the wrong wire type.
// Protobuf would skip it, and a filter that is skipped admits everything.
func decodeStrictly(frame []byte, m proto.Message) error {
	if err := Decode(frame, m); err != nil {
		return err
	}
	fields := m.ProtoReflect().Descriptor().Fields()
	for f := range fieldsOf(m.ProtoReflect().GetUnknown()) {
		if fields.ByNumber(f.number) != nil {
			return badRequest("field %d has the wrong type for this dialect", f.number)
		}
	}
	return nil
}

// storeRequestID is RequestID, and empty if there is none.
func storeRequestID(request []byte) (id string) {
	if found := RequestID(request); found != nil {
		id = *found
	}
	return id
}

// checkRange refuses what no message's time can lie in. Zero is unbounded.
func checkRange[T int64 | float64](start, end T) error {
	if end != 0 && (end < start || end < 0) {
		return badRequest("time range is reversed: it ends before it starts")
	}
	return nil
}

func badRequest(format string, args ...any) error {
	return messages.Failf(messages.Code_CODE_BAD_REQUEST, format, args...)
}
