package validate

import (
	"net/netip"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Publish judges a message that the node would put on relay, without blocking. It calls done
// once, with nil or a Failure. One peer's accepted messages are done in the order of the calls.
func (s *Set) Publish(request *messages.Publish, done func(error)) {
	candidate, err := s.candidateOf(request)
	var verdict messages.Verdict
	if err == nil {
		if verdict = s.Check(candidate); verdict.AskAgain == nil {
			err = failureOf(verdict)
		}
	}
	address, _ := netip.AddrFromSlice(request.GetAddress()) // the embedding program has none
	sender := Sender{Address: messages.NetworkOf(address), Peer: request.GetPeer()}
	if err != nil || verdict.AskAgain == nil && !s.IsCostly(candidate.PubsubTopic) && !s.pool.holds(sender) {
		done(err)
		return
	}
	s.pool.submit(Job{
		Sender: sender,
		Bytes:  proto.Size(request),
		Hold:   Hold{For: verdict.AskAgain, Until: time.Now().Add(MaxHold)},
		Work:   func() { done(failureOf(s.Prove(candidate))) },
		TurnAway: func() {
			done(messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is busy: too many messages wait for validation"))
		},
	})
}

// candidateOf gives the message as the relay would send it.
func (s *Set) candidateOf(request *messages.Publish) (c messages.Candidate, err error) {
	c.PubsubTopic, c.Message = request.GetPubsubTopic(), wire.Clean(request.GetMessage())
	err = s.config.Cluster.Validate(c.PubsubTopic, request.GetMessage())
	if err == nil && c.PubsubTopic == "" {
		c.PubsubTopic, err = s.config.Cluster.Autoshard(c.Message.GetContentTopic())
	}
	if err != nil {
		return c, err
	}
	return s.Candidate(c.PubsubTopic, c.Message)
}

func failureOf(verdict messages.Verdict) error {
	switch verdict.Outcome {
	case messages.Accept:
		return nil
	case messages.Undecided:
		return &messages.Failure{Code: messages.Code_CODE_UNAVAILABLE, Reason: verdict.Text}
	default:
		return &messages.Failure{Code: messages.Code_CODE_INVALID_MESSAGE, Reason: verdict.Text}
	}
}
