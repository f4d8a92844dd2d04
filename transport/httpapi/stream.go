package httpapi

import (
	"context"
	"errors"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	// heartbeat keeps proxies from closing an idle stream, and its client's place fresh.
	heartbeat = 15 * time.Second
	// progressEvery is how often a busy stream asks the node how far it has come.
	progressEvery = 100 * time.Millisecond

	closeTokenChanged messages.CloseReason = "token_changed"
)

// placeKeeper is a service whose subscribers can keep their own place. A node's is one, and
// actors.Tree says what the methods do.
type placeKeeper interface {
	transport.Service
	Progress(peer string) messages.Progress
	Lane(contentTopic string) int
	Settle(ctx context.Context) (through int64, err error)
	Lacking(ctx context.Context, contentTopics []string) (at int64, err error)
}

// stream is one client's events. While it is open it is a subscriber, and the node gives it every
// message as it would any slow peer. What came before is read from history, from the client's place.
type stream struct {
	node   placeKeeper
	counts *counts
	// filter has the topics, and who asks.
	filter  *messages.Query
	link    *link
	batches chan []*messages.Entry
	events  *eventWriter
	// isRevoked says that the token under which it opened has been replaced.
	isRevoked func() bool

	// opened is the node's progress just before the subscription.
	opened messages.Progress
	place  place
	// isResumed says that place came from the client, and isForeign that the node cannot vouch for it.
	isResumed, isForeign bool
	// replayed has the messages from history that may come live too.
	replayed map[messages.Hash]bool
}

func newStream(node placeKeeper, request liveRequest, r *http.Request, counts *counts) *stream {
	s := &stream{node: node, counts: counts, filter: request.query(), batches: make(chan []*messages.Entry), replayed: map[messages.Hash]bool{}}
	s.filter.Peer, s.filter.Address = clientName(r), clientAddress(r).AsSlice()
	s.link = newLink(node, clientName(r), func(ctx context.Context, entries []*messages.Entry) error {
		select {
		case s.batches <- entries:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return s
}

// open subscribes. Live messages wait from then on, behind those from history.
func (s *stream) open(ctx context.Context, resumed *place) error {
	s.opened = s.node.Progress("")
	s.place = placeAt(s.opened)
	if resumed != nil {
		s.isResumed, s.isForeign, s.place.since = true, resumed.epoch != s.opened.Epoch, resumed.since
		if len(resumed.lanes) == len(s.place.lanes) && !s.isForeign {
			s.place.lanes = resumed.lanes
		} else {
			for i, now := range s.place.lanes {
				s.place.lanes[i] = min(slices.Min(resumed.lanes), now)
			}
		}
	}
	return s.link.subscribe(ctx, &messages.Subscribe{PubsubTopic: s.filter.PubsubTopic, ContentTopics: s.filter.ContentTopics, Since: s.place.since})
}

// run returns when the client has gone, or has been told why the stream ends.
func (s *stream) run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.link.ctx, cancel)()
	var err error
	if s.isResumed {
		err = s.replay(ctx)
	}
	if err == nil {
		err = s.follow(ctx)
	}
	ending := notice{string(s.link.closeReason()), "connect again with the last id"}
	switch failure, isFailure := errors.AsType[*messages.Failure](err); {
	case ending.Reason == string(messages.CloseHistoryGap):
		s.tellOfGap("history_gap", "history lost messages before this stream could send them")
	case ending.Reason != "":
	case isFailure:
		ending = notice{"unavailable", "history cannot be read: " + failure.Reason}
	case errors.Is(err, http.ErrNotSupported):
		ending = notice{"unavailable", "the server's http.ResponseWriter cannot flush"}
	default:
		s.counts.endedStreams.WithLabelValues("left").Inc()
		return
	}
	s.counts.endedStreams.WithLabelValues(ending.Reason).Inc()
	s.events.notice("end", ending)
	_ = s.events.flush() // it ends either way
}

// follow sends live messages.
func (s *stream) follow(ctx context.Context) error {
	beat := time.NewTicker(heartbeat)
	defer beat.Stop()
	s.events.mark(s.place)
	for askedAt := time.Now(); ; {
		if err := s.flush(); err != nil {
			return err
		}
		select {
		case entries := <-s.batches:
			s.send(entries)
			// Only between batches: the node takes one that is in hand for sent.
			if time.Since(askedAt) >= progressEvery {
				s.catchUp()
				askedAt = time.Now()
			}
		case <-beat.C:
			s.catchUp()
			s.events.mark(s.place)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *stream) flush() error {
	if s.isRevoked() {
		s.events.waiting.Reset()
		s.link.Close(closeTokenChanged)
		return closeTokenChanged
	}
	return s.events.flush()
}

func (s *stream) send(entries []*messages.Entry) {
	for _, entry := range entries {
		if hash := messages.Hash(entry.Hash); s.replayed[hash] {
			delete(s.replayed, hash)
			continue
		}
		if s.opened.Lanes > 0 {
			lane := s.laneOf(entry.Message.ContentTopic)
			s.place.lanes[lane] = max(s.place.lanes[lane], entry.ReceivedAt)
		}
		s.events.message(entry, s.place)
	}
}

// catchUp moves the lanes that have had no message.
func (s *stream) catchUp() {
	if now := s.node.Progress(s.link.name); now.Epoch == s.place.epoch {
		s.place.reach(now.Through)
	}
}

func (s *stream) laneOf(contentTopic string) int {
	if s.opened.Lanes == 0 {
		return 0
	}
	return s.node.Lane(contentTopic)
}

// sentThrough returns a receive time up to which the client has every message.
func (s *stream) sentThrough() int64 {
	if len(s.filter.ContentTopics) == 0 {
		return slices.Min(s.place.lanes)
	}
	through := int64(math.MaxInt64)
	for _, topic := range s.filter.ContentTopics {
		through = min(through, s.place.lanes[s.laneOf(topic)])
	}
	return through
}

func (s *stream) tellOfGap(reason, text string) {
	s.counts.gaps.WithLabelValues(reason).Inc()
	s.events.notice("gap", notice{reason, text})
}
