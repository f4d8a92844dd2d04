package actors

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// subscription owns one set of criteria, and keeps the fan-outs told of it. It
// tells them before it answers, so a message published after the answer finds
// the change ahead of it in their mailboxes.
type subscription struct {
	*Tree
	record *subscriptionRecord
}

func (*subscription) start(actor.Context) {}

func (s *subscription) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *messages.Subscribe:
		s.respond(ctx.Sender(), &messages.Accepted{}, s.subscribe(m))
	case *messages.Unsubscribe:
		s.respond(ctx.Sender(), &messages.Accepted{}, s.unsubscribe(m))
	}
}

func (s *subscription) subscribe(request *messages.Subscribe) error {
	wanted := subscriptions.CriteriaOf(request.PubsubTopic, request.ContentTopics)
	var remove []subscriptions.Criterion
	s.record.mu.Lock()
	add := wanted.Without(s.record.criteria)
	if request.Replace {
		remove = s.record.criteria.Without(wanted)
	}
	s.record.mu.Unlock()

	if err := s.checkRoom(int64(len(add) - len(remove))); err != nil {
		return err
	}
	if len(request.Bloom) > 0 {
		s.record.bloom.Store(&request.Bloom)
	} else if request.Replace {
		s.record.bloom.Store(nil)
	}
	s.changeCriteria(s.record, add, remove)
	return nil
}

func (s *subscription) checkRoom(growth int64) error {
	perPeer, total := int64(s.config.Limits.PeerCriteria), int64(s.config.Limits.Criteria)
	if s.record.dialect == messages.Dialect_DIALECT_MAIL {
		perPeer = max(perPeer, messages.MaxMailTopics)
	}
	switch {
	case growth <= 0:
		return nil
	case s.record.peer.criteria.Load()+growth > perPeer:
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "too many topics: a peer may subscribe to at most %d", perPeer)
	case s.roster.criteria.Load()+growth > total:
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is full: it holds at most %d criteria", total)
	}
	return nil
}

func (s *subscription) unsubscribe(request *messages.Unsubscribe) error {
	remove := s.record.criteriaWhere(subscriptions.Under(request.PubsubTopic, request.ContentTopics))
	if len(remove) == 0 {
		return errNoSubscription()
	}
	s.changeCriteria(s.record, nil, remove)
	return nil
}

func (s *subscription) giveUp(ctx actor.Context) {
	ctx.Send(ctx.Parent(), &pb.Dismiss{Reason: string(messages.CloseInternal)})
}

// changeCriteria changes the record first, so that a fan-out which is rebuilding
// from it cannot miss the change.
func (t *Tree) changeCriteria(record *subscriptionRecord, add, remove []subscriptions.Criterion) {
	record.mu.Lock()
	if record.ended.Load() {
		add = nil // the session gave up waiting for this request
	}
	before := len(record.criteria)
	if record.criteria == nil {
		record.criteria = make(subscriptions.Criteria, len(add))
	}
	for _, criterion := range add {
		record.criteria[criterion] = struct{}{}
	}
	for _, criterion := range remove {
		delete(record.criteria, criterion)
	}
	growth := int64(len(record.criteria) - before)
	record.mu.Unlock()
	record.peer.criteria.Add(growth)
	t.roster.criteria.Add(growth)

	for part := range t.fanouts {
		change := &pb.Index{Subscription: record.number, Add: t.ownedBy(part, add), Remove: t.ownedBy(part, remove)}
		if len(change.Add)+len(change.Remove) > 0 {
			t.send(t.fanouts[part].Load(), change)
		}
	}
}

func (t *Tree) ownedBy(part int, criteria []subscriptions.Criterion) []*pb.Index_Criterion {
	var owned []*pb.Index_Criterion
	for _, c := range criteria {
		if t.owns(part, c) {
			owned = append(owned, &pb.Index_Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic})
		}
	}
	return owned
}
