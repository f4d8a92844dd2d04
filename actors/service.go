package actors

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/rules"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// The methods in this file implement transport.Service, but for the last two.

// Publish hands a message to the router, and calls done with the outcome.
func (t *Tree) Publish(request *messages.Publish, done func(*messages.Published, error)) {
	t.entrance.publish(request, func(reply proto.Message, err error) {
		published, _ := reply.(*messages.Published)
		done(published, err)
	})
}

// Query returns one page of history.
func (t *Tree) Query(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	if err := rules.MayReadMail(ctx, query); err != nil {
		t.wiring.observer.Refused("query", err)
		return nil, err
	}
	reply, err := messages.Await(ctx, func(done supervise.Answer) { t.entrance.query(query, done) })
	page, _ := reply.(*messages.Page)
	return page, err
}

// Subscribe adds criteria for the link's peer.
func (t *Tree) Subscribe(ctx context.Context, link messages.Link, request *messages.Subscribe) error {
	return t.awaitSession(ctx, link, &pb.PeerRequest{Body: &pb.PeerRequest_Subscribe{Subscribe: request}})
}

// Unsubscribe removes criteria of the link's peer.
func (t *Tree) Unsubscribe(ctx context.Context, link messages.Link, request *messages.Unsubscribe) error {
	return t.awaitSession(ctx, link, &pb.PeerRequest{Body: &pb.PeerRequest_Unsubscribe{Unsubscribe: request}})
}

// Ping fails unless the link's peer has a subscription.
func (t *Tree) Ping(ctx context.Context, link messages.Link) error {
	return t.awaitSession(ctx, link, &pb.PeerRequest{Body: &pb.PeerRequest_Ping_{}})
}

// Resume offers a link to a peer's session, in case it has none.
func (t *Tree) Resume(link messages.Link) {
	if t.wiring.roster.Peer(link.Peer()) != nil {
		t.entrance.askSession(link, &pb.PeerRequest{Body: &pb.PeerRequest_Resume_{}}, supervise.Ignore)
	}
}

func (t *Tree) awaitSession(ctx context.Context, link messages.Link, request *pb.PeerRequest) error {
	_, err := messages.Await(ctx, func(done supervise.Answer) { t.entrance.askSession(link, request, done) })
	return err
}

// Dismiss ends a peer's subscriptions, whether it is there or away, and closes its link. It does not wait.
func (t *Tree) Dismiss(peer string, reason messages.CloseReason) {
	if record := t.wiring.roster.Peer(peer); record != nil {
		record.Outbox().CutOff(reason)
		record.Wake()
	}
}

// Doorkeeper is how the bans reach every transport that is plugged in.
func (t *Tree) Doorkeeper() messages.Doorkeeper { return t.wiring.config.Doorkeeper }
