package actors

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// The methods in this file are the way into the tree, and implement transport.Service.

// messageOverhead is about what the structures around a message weigh.
const messageOverhead = 512

// Publish hands a message to the router, and calls done with the outcome.
func (t *Tree) Publish(request *messages.Publish, done func(*messages.Published, error)) {
	t.admit(func(reply proto.Message, err error) {
		t.observer.refused("publish", err)
		published, _ := reply.(*messages.Published)
		done(published, err)
	}, func(lifetime context.Context, done answer) { t.publish(lifetime, request, done) })
}

// publish counts a message until the tree is done with it, and not only until
// its publisher's time is up: otherwise a slow actor's mailbox would grow for ever.
func (t *Tree) publish(lifetime context.Context, request *messages.Publish, done answer) {
	size := int64(proto.Size(request) + messageOverhead)
	if held := t.publishBytes.Add(size); held > t.config.Limits.PublishBytes && held > size {
		t.publishBytes.Add(-size)
		done(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is busy: %d bytes of messages are in progress", held-size))
		return
	}
	done = inTime(done)
	t.post(lifetime, t.router.Load(), request, func(reply proto.Message, err error) {
		t.publishBytes.Add(-size)
		done(reply, err)
	})
}

// Query returns one page of history.
func (t *Tree) Query(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	reply, err := await(ctx, func(done answer) { t.query(query, done) })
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
	if t.roster.peer(link.Peer()) != nil {
		t.askSession(link, &pb.PeerRequest{Body: &pb.PeerRequest_Resume_{}}, ignore)
	}
}

func (t *Tree) query(query *messages.Query, done answer) {
	t.admit(func(reply proto.Message, err error) {
		t.observer.refused("query", err)
		done(reply, err)
	}, func(lifetime context.Context, done answer) { t.request(lifetime, t.archive.Load(), query, done) })
}

func (t *Tree) awaitSession(ctx context.Context, link messages.Link, request *pb.PeerRequest) error {
	_, err := await(ctx, func(done answer) { t.askSession(link, request, done) })
	return err
}

// askSession lends the link to the roster while the request is in progress,
// since a message can hold only its number.
func (t *Tree) askSession(link messages.Link, request *pb.PeerRequest, done answer) {
	request.Peer, request.Link = link.Peer(), t.roster.lend(link)
	t.admit(func(reply proto.Message, err error) {
		t.roster.takeBack(request.Link)
		if request.GetSubscribe() != nil {
			t.observer.refused("subscribe", err)
		}
		done(reply, err)
	}, func(lifetime context.Context, done answer) { t.request(lifetime, t.sessions.Load(), request, done) })
}
