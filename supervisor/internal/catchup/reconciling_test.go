package catchup

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
	"github.com/wakurouter/wakurouter/transport/client"
)

// scripted is a peer that speaks sync, and whose link breaks where it has no reply.
type scripted struct {
	Conn
	reply func(*storesync.Request) *storesync.Reply
}

func (s scripted) Exchange(_ context.Context, _ protocol.ID, frame []byte, _ int) ([]byte, error) {
	request := &storesync.Request{}
	if err := proto.Unmarshal(frame, request); err != nil {
		return nil, err
	}
	if reply := s.reply(request); reply != nil {
		return proto.Marshal(reply)
	}
	return nil, io.ErrUnexpectedEOF
}

func nothing(request *storesync.Request) *storesync.Reply {
	return &storesync.Reply{Done: uint32(len(request.Ranges) + len(request.Hashes))}
}

// listsTen lists ten messages at the start of what it is asked about, and leaves it to fetched to send them.
func listsTen(fetched func(*storesync.Request) *storesync.Reply) scripted {
	return scripted{reply: func(request *storesync.Request) *storesync.Reply {
		if len(request.Hashes) > 0 {
			return fetched(request)
		}
		part := &storesync.Part{Range: request.Ranges[0]}
		for i := range byte(10) {
			hash := messages.Hash{i + 1}
			part.Items = append(part.Items, &storesync.Place{Time: part.Range.From.Time, Hash: hash[:]})
		}
		return &storesync.Reply{Done: 1, Parts: []*storesync.Part{part}}
	}}
}

func broken(*storesync.Request) *storesync.Reply { return nil }

// emptyNode follows with an archive that holds nothing.
type emptyNode struct {
	*reconciling
	t *testing.T
}

func newEmptyNode(t *testing.T) emptyNode {
	backend, err := pebble.Open("", pebble.Options{Shards: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = backend.Close() })
	log := slog.New(slog.DiscardHandler)
	f := &follower{metrics: newMetrics(nil), log: log, standing: &standing{}, Config: Config{
		Interval: time.Hour, Catalog: ranges.NewCatalog(backend, false), Notes: OpenNotes("", log),
		Archive: Archive{Store: backend, Retention: func() store.Retention { return store.Retention{} }, Topics: []string{"topic"}, Refused: NewRefused(log, nil)},
	}}
	return emptyNode{&reconciling{peer: f, otherwise: newListing(f)}, t}
}

// visit compares over a new connection, up to where the follower would wait for the next interval.
func (n emptyNode) visit(conn Conn) (reached outcome, err error) {
	n.connected()
	for reached.more = true; reached.more && err == nil; {
		reached, err = n.compare(n.t.Context(), conn, time.Now().Add(time.Hour))
	}
	return reached, err
}

func TestAPeerThatHasLostWhatItListedIsNotAbandoned(t *testing.T) {
	node := newEmptyNode(t)
	if _, err := node.visit(listsTen(broken)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatal(err)
	}
	if reached, err := node.visit(scripted{reply: nothing}); err != nil || reached.agreed.IsZero() {
		t.Errorf("a peer that has trimmed them meanwhile gave %+v, %v", reached, err)
	}
	if _, err := node.visit(listsTen(nothing)); !errors.Is(err, client.ErrEndlessHistory) {
		t.Errorf("a peer that goes on listing them gave %v", err)
	}
}

func TestAComparisonThatOutlivesItsConnectionIsFollowedByAnotherAtOnce(t *testing.T) {
	for _, resting := range []bool{false, true} {
		node := newEmptyNode(t)
		if node.connected(); resting {
			node.through, node.restUntil = time.Now(), time.Now().Add(time.Hour)
		}
		if _, err := node.compare(t.Context(), scripted{reply: broken}, time.Now()); err == nil {
			t.Fatal("the link held")
		}
		back := time.Now()
		if reached, err := node.visit(scripted{reply: nothing}); err != nil || reached.agreed.Before(back) {
			t.Errorf("resting %v: it waits with %+v, %v", resting, reached, err)
		}
	}
}

func TestAPeerCannotPileUpRanges(t *testing.T) {
	node, answers := newEmptyNode(t), 0
	// Each answer settles a nanosecond, and cuts what is before it into many parts.
	_, err := node.visit(scripted{reply: func(request *storesync.Request) *storesync.Reply {
		if answers++; answers > 200 {
			return nil
		}
		newest, reply := request.Ranges[len(request.Ranges)-1], &storesync.Reply{Done: 1}
		const parts = 3000
		for i := range int64(parts) {
			span := &storesync.Span{From: &storesync.Place{Time: newest.From.Time + i}, To: &storesync.Place{Time: newest.From.Time + i + 1}}
			reply.Parts = append(reply.Parts, &storesync.Part{Range: span, Count: 100})
		}
		reply.Parts[parts-1].Range.To.Time = newest.To.Time - 1
		return reply
	}})
	if !errors.Is(err, client.ErrEndlessHistory) {
		t.Errorf("after %d answers: %v", answers, err)
	}
}

func TestAnEnvelopeThatIsHeldUnderAnotherTimeIsNotFetched(t *testing.T) {
	node := newEmptyNode(t)
	node.peer.Envelopes = ranges.NewScope([]string{messages.MailTopic}, nil)
	held := messages.NewEntry(messages.MailTopic, &messages.WakuMessage{ContentTopic: messages.MailContentTopic([4]byte{})}, 1000)
	if _, err := node.peer.Archive.Store.Shards()[0].Append(t.Context(), []*messages.Entry{held}); err != nil {
		t.Fatal(err)
	}
	reached, err := node.visit(scripted{reply: func(request *storesync.Request) *storesync.Reply {
		reply := nothing(request)
		if len(request.Hashes) > 0 {
			t.Error("it was fetched")
		} else if request.Topics.Pubsub[0] == messages.MailTopic {
			reply.Parts = []*storesync.Part{{Range: request.Ranges[0], Items: []*storesync.Place{{Time: 2000, Hash: held.Hash}}}}
		}
		return reply
	}})
	if err != nil || reached.agreed.IsZero() {
		t.Errorf("got %+v, %v", reached, err)
	}
}
