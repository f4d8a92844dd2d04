package supervise

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// requestIDField is the text by which a request and its reply may be paired.
const requestIDField = "request_id"

// AnswerTo returns the way to answer the request in hand, now or later. The reply repeats
// the request's id, so that a sender with many in flight can tell them apart.
func (m *Messenger) AnswerTo(ctx actor.Context) Answer {
	sender, id := ctx.Sender(), ""
	if request, has := ctx.Message().(interface{ GetRequestId() string }); has {
		id = request.GetRequestId()
	}
	return func(reply proto.Message, err error) {
		if err != nil {
			reply = m.failureOf(err)
		}
		m.Respond(sender, withRequestID(reply, id), nil)
	}
}

// withRequestID makes a shallow copy if need be, since a reply may be shared and a page is large.
func withRequestID(reply proto.Message, id string) proto.Message {
	original := reply.ProtoReflect()
	field := original.Descriptor().Fields().ByName(requestIDField)
	if field == nil || original.Get(field).String() == id {
		return reply
	}
	copied := original.New()
	for field, value := range original.Range {
		copied.Set(field, value)
	}
	copied.Set(field, protoreflect.ValueOfString(id))
	return copied.Interface()
}
