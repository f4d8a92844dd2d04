package storesync

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// ErrRefused means that a node does not sync with this one, since it has not named it.
var ErrRefused = errors.New("it syncs only with the peers that it names")

// Narrowed is the answer of a node that shares only a part of a scope, which may be nothing.
type Narrowed struct{ ranges.Scope }

func (Narrowed) Error() string { return "it shares only some of the topics" }

// Conn is a connection to one of our own nodes. A *client.Conn is one.
type Conn interface {
	Exchange(ctx context.Context, id protocol.ID, request []byte, maxReply int) ([]byte, error)
}

// Description is what a node has in a range: its items or, if those are nil, their sum.
type Description struct {
	ranges.Range
	ranges.Sum
	Items []ranges.Item
}

// Describe asks about ranges, which are in order. It returns how many of the last were answered,
// and in order all that the node has in those.
func Describe(ctx context.Context, conn Conn, scope ranges.Scope, asked []ranges.Range) (all []Description, done int, err error) {
	request := &Request{Topics: topicsOf(scope)}
	for _, r := range asked {
		request.Ranges = append(request.Ranges, spanOf(r))
	}
	reply, err := ask(ctx, conn, request, len(asked), 2*describedBytes)
	if err != nil {
		return nil, 0, err
	}
	asked = asked[len(asked)-int(reply.Done):]
	var end ranges.Item
	for _, part := range reply.Parts {
		d, err := part.description(end)
		for len(asked) > 0 && !asked[0].Covers(d.Range) {
			asked = asked[1:]
		}
		if err != nil || len(asked) == 0 {
			return nil, 0, fmt.Errorf("cannot use the node's answer: %w", errMalformed)
		}
		all, end = append(all, d), d.To
	}
	return all, int(reply.Done), nil
}

func (p *Part) description(after ranges.Item) (d Description, err error) {
	if d.Range, err = p.GetRange().rangeAfter(after); err != nil {
		return d, err
	}
	d.Count = p.GetCount()
	copy(d.Fingerprint[:], p.GetFingerprint())
	for i, place := range p.GetItems() {
		item, wellFormed := place.item()
		if !wellFormed || !d.Has(item) || i > 0 && !d.Items[i-1].Before(item) {
			return d, errMalformed
		}
		d.Items = append(d.Items, item)
	}
	return d, nil
}

// Fetch asks for about so many bytes of messages. It returns how many of the first hashes were
// answered, and the entries as the node has sent them, unchecked.
func Fetch(ctx context.Context, conn Conn, scope ranges.Scope, items []ranges.Item, bytes int) (entries []*messages.Entry, done int, err error) {
	request := &Request{Topics: topicsOf(scope), Bytes: uint32(bytes)}
	for _, item := range items {
		request.Hashes = append(request.Hashes, item.Hash[:])
	}
	reply, err := ask(ctx, conn, request, len(items), maxReplyFrame)
	return reply.GetEntries(), int(reply.GetDone()), err
}

func ask(ctx context.Context, conn Conn, request *Request, count, maxReply int) (*Reply, error) {
	encoded, err := proto.Marshal(request)
	if err != nil {
		return nil, err
	}
	frame, err := conn.Exchange(ctx, ownID, encoded, maxReply)
	if err != nil {
		return nil, err
	}
	reply := &Reply{}
	switch err := proto.Unmarshal(frame, reply); {
	case err != nil:
		return nil, fmt.Errorf("cannot use the node's answer: %w", err)
	case reply.Refused:
		return nil, ErrRefused
	case reply.Failure != "":
		return nil, fmt.Errorf("the node answered %.300q", reply.Failure)
	case int(reply.Done) > count:
		return nil, errors.New("the node answered more than it was asked")
	case reply.Narrowed == nil:
		return reply, nil
	}
	asked := request.Topics.scope()
	if shared := asked.Within(reply.Narrowed.scope()); !shared.Equals(asked) {
		return nil, Narrowed{shared}
	}
	return nil, errors.New("the node narrowed the topics to the same")
}
