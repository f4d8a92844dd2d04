package replay

import (
	"context"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	pageCount   = 200
	readTimeout = 5 * time.Second
	// retryAfter is a peer's wait after a read that failed.
	retryAfter = time.Second
	// A replayer rests for as long as it has read, once that comes to workStint.
	workStint = 5 * time.Millisecond
	// roomPause is its wait for peers to take the pages that they have.
	roomPause = 10 * time.Millisecond
)

// ReplayerKind is restarted, and the session whose page it was reading asks again.
var ReplayerKind = &supervise.Kind{Name: "replayer", Parent: "node", OnCrash: actor.RestartDirective}

// Replayer reads one page at a time for the peers that are behind. Its mailbox gives them
// turns. Replayers are few and rest half the time, which is their whole share of the store.
type Replayer struct {
	Lifetime  context.Context
	Messenger *supervise.Messenger
	Observer  *observe.Observer
	Store     store.Backend
	Budget    *outbox.Budget
	// Roster and Pushed are only read.
	Roster  *roster.Roster
	Pushed  Pushed
	Auditor *Auditor
	Settled func() int64
	// Skew is how far from ours a receive time in the store may be. With AtMostOnce, a message
	// that only the skew could put in a gap is left out.
	Skew       time.Duration
	AtMostOnce bool

	worked time.Duration
}

// Pushed remembers the messages that the node has pushed lately.
type Pushed interface {
	// ReceivedAt returns when the node received one, or zero.
	ReceivedAt(messages.Hash) int64
	// CompleteAfter returns a receive time after which it knows of all.
	CompleteAfter() int64
}

// Start implements supervise.Behaviour.
func (*Replayer) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (r *Replayer) Receive(ctx actor.Context, message proto.Message) {
	request, is := message.(*pb.Replay)
	if !is {
		return
	}
	for !r.Budget.MayRecall() && r.Lifetime.Err() == nil {
		r.rest(roomPause)
	}
	began := time.Now()
	wait := r.replay(r.Roster.Peer(request.Peer))
	r.Messenger.Respond(ctx.Sender(), &pb.Replayed{Wait: int64(wait)}, nil)
	if r.worked += time.Since(began); r.worked >= workStint {
		r.rest(r.worked)
		r.worked = 0
	}
}

func (r *Replayer) rest(period time.Duration) {
	select {
	case <-time.After(period):
	case <-r.Lifetime.Done():
	}
}

// replay puts a page in a peer's outbox, or says how long to wait before asking again.
func (r *Replayer) replay(peer *roster.Peer) (wait time.Duration) {
	if peer == nil {
		return 0
	}
	recall, some := peer.Outbox().Recall()
	subscription := r.Roster.Subscription(recall.Subscription)
	if !some || subscription == nil {
		return 0
	}
	if settled := r.Settled(); settled < recall.Newest {
		return min(max(time.Since(time.Unix(0, settled)), time.Millisecond), retryAfter)
	}
	page, err := r.read(recall, subscription)
	if err != nil {
		if r.Lifetime.Err() == nil {
			r.Observer.ReplayFailed(err)
		}
		return retryAfter
	}
	r.Observer.Replayed(peer.Outbox().Fill(recall, page))
	return 0
}

func (r *Replayer) read(recall outbox.Recall, subscription *roster.Subscription) (page outbox.Page, err error) {
	if recall.Empty {
		return page, nil
	}
	ctx, cancel := context.WithTimeout(r.Lifetime, readTimeout)
	defer cancel()
	var scans []store.Scan
	for _, request := range subscription.Requests() {
		scan := byArrival(recall.From, recall.Through, pageCount+tieRoom)
		scan.PubsubTopic, scan.ContentTopics = request.PubsubTopic, request.ContentTopics
		if scan.PubsubTopic != messages.MailTopic {
			scans = append(scans, scan)
		}
	}
	matches, err := find(ctx, r.Store, scans...)
	if err != nil {
		return page, err
	}
	matches, page.Next = firstPage(matches, pageCount, recall.Bytes)
	entries, err := load(ctx, matches)
	if err == nil && !recall.Counted {
		err = r.Auditor.measure(ctx, false) // nothing else would show that a trim had got there first
	}
	for _, entry := range entries {
		ours := r.Pushed.ReceivedAt(messages.Hash(entry.Hash))
		if r.isOwed(entry, ours, recall, subscription) {
			page.Owed, page.Found = append(page.Owed, entry), page.Found+1
		} else if ours > entry.ReceivedAt+int64(r.Skew) && recall.Covers(entry, entry.ReceivedAt, 0) {
			page.Found++ // it has been published again, and that push serves for both
		}
	}
	return page, err
}

// isOwed tells the messages that were folded into a gap from others that history has among them:
// those from a backfill and, where nodes share it, those that this one received a little earlier
// or later than the first to write them. That time is ours, or zero if it is not known.
func (r *Replayer) isOwed(entry *messages.Entry, ours int64, recall outbox.Recall, subscription *roster.Subscription) bool {
	wantedAfter := subscription.WantedAfter(entry.PubsubTopic, entry.Message.ContentTopic)
	filedAt, skew := entry.ReceivedAt, int64(r.Skew)
	switch {
	case max(ours, filedAt+skew) <= wantedAfter, isImported(entry) && entry.Time() < min(recall.Oldest, wantedAfter):
		return false
	case ours != 0:
		// One that is filed much later is the retry of a failed write, and waits in memory.
		return recall.Covers(entry, ours, 0) && filedAt <= ours+skew
	case filedAt-skew > r.Pushed.CompleteAfter():
		return false // it has not been pushed to anyone
	case r.AtMostOnce:
		return recall.Covers(entry, filedAt, 0)
	}
	return recall.Covers(entry, filedAt, r.Skew)
}
