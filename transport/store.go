package transport

import (
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// answerStore serves every store dialect.
func (s *Server) answerStore(x *exchange) ([]byte, error) {
	// Stands unless the request turns out to hold a query.
	x.outcome = messages.Failf(messages.Code_CODE_BAD_REQUEST, "not a query")
	refusal := x.allow()
	return wire.AnswerStore(string(x.stream.Protocol()), x.frame, x.readErr, func(query *messages.Query) (page *messages.Page, err error) {
		if err = refusal; err == nil {
			page, err = s.query(x, query)
		}
		x.outcome = err
		return page, err
	})
}

func (s *Server) query(x *exchange, query *messages.Query) (*messages.Page, error) {
	if query.PubsubTopic == messages.MailTopic { // the mailserver may ask for a key
		return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "pubsub topic %s is reserved for Waku v1", messages.MailTopic)
	}
	query.Peer = x.peer()
	page, err := s.node.Service.Query(x.conn.ctx, query)
	if size := int64(proto.Size(page)); err == nil && size > exemptTransfer {
		err = x.holdTransfer(size)
	}
	if err != nil {
		return nil, err
	}
	return page, nil
}
