package relay

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// gossipedFor is a little longer than the router tells peers of a message.
	gossipedFor = 4 * time.Second
	// routerQueue replaces pubsub's 32, so that it seldom has a graft or a prune to repeat.
	routerQueue = 256
	// routerFrame is longer than any frame that the router is told.
	routerFrame = 4 << 20
)

// router is go-libp2p-pubsub, on a host of make-believe. It is told of peers' topics and
// control messages, and the id of each new message, and its tracer hears what it
// would send. So it holds no payload, and never sees a stream fail.
type router struct {
	relay  *Relay
	bus    event.Bus
	topics map[string]*pubsub.Topic
	// arrivals tells pubsub of a new seat, and handler is how it reads one.
	arrivals event.Emitter
	handler  network.StreamHandler

	mu    sync.Mutex
	seats map[peer.ID]*seat
}

// seat is a peer as pubsub sees it. Only the holder of the intake's turn uses one.
type seat struct {
	topics map[string]bool
	// toRouter is the peer's stream to pubsub. The end of fromRouter is the peer's departure.
	toRouter   *io.PipeWriter
	fromRouter *pipeStream
	// read is closed when pubsub has done with toRouter, and vacated gets a value when it has let the peer go.
	read, vacated chan struct{}
}

func newRouter(r *Relay) (_ *router, err error) {
	rt := &router{relay: r, bus: eventbus.NewBus(), topics: map[string]*pubsub.Topic{}, seats: map[peer.ID]*seat{}}
	if rt.arrivals, err = rt.bus.Emitter(new(event.EvtPeerProtocolsUpdated)); err != nil {
		return nil, err
	}
	gossip, err := pubsub.NewGossipSub(r.ctx, routerHost{r.config.Host, rt}, rt.options()...)
	if err != nil {
		return nil, err
	}
	for name := range r.topics {
		topic, err := gossip.Join(name)
		if err == nil {
			_, err = topic.Relay()
		}
		if err != nil {
			return nil, err
		}
		rt.topics[name] = topic
	}
	return rt, nil
}

func (rt *router) options() []pubsub.Option {
	params := pubsub.DefaultGossipSubParams()
	params.Dlo, params.D, params.Dhi, params.HistoryLength = 4, 6, 8, 6 // as nwaku
	params.GossipFactor = 1                                             // any peer outside the mesh may have no other source
	return []pubsub.Option{
		pubsub.WithGossipSubProtocols([]protocol.ID{wire.RelayID}, func(feature pubsub.GossipSubFeature, _ protocol.ID) bool {
			return pubsub.GossipSubDefaultFeatures(feature, pubsub.GossipSubID_v11)
		}),
		pubsub.WithGossipSubParams(params),
		pubsub.WithPeerScore(
			&pubsub.PeerScoreParams{AppSpecificScore: rt.rankOf, AppSpecificWeight: 1, DecayInterval: decayEvery, DecayToZero: decayToZero},
			&pubsub.PeerScoreThresholds{GossipThreshold: gossipThreshold, PublishThreshold: publishThreshold, GraylistThreshold: graylistThreshold}),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pubsubpb.Message) string { return string(m.GetData()) }),
		pubsub.WithSeenMessagesTTL(gossipedFor), // it is told of no message twice
		pubsub.WithMaxMessageSize(routerFrame),
		pubsub.WithMaxControlMessageSize(routerFrame),
		pubsub.WithPeerOutboundQueueSize(routerQueue),
		pubsub.WithRawTracer(tracer{rt}),
		pubsub.WithLogger(slog.New(slog.DiscardHandler)), // its lines tie peers to topics
	}
}

// rankOf is all of a peer's score in pubsub, whose own terms have no weight.
func (rt *router) rankOf(id peer.ID) (rank float64) {
	tracer{rt}.withLink(id, func(l *link) { rank = l.rank() })
	return rank
}

// spread has the router forward a peer's message and gossip of it. It goes in as the node's own,
// for which pubsub's scoring keeps no record. The message itself knows who has had it.
func (rt *router) spread(m *message) {
	id := m.id                                          // a slice of the message's own would keep its frame alive
	_ = rt.topics[m.topic].Publish(rt.relay.ctx, id[:]) // it fails only when the relay stops
}

func (rt *router) seatOf(id peer.ID) *seat {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	return rt.seats[id]
}

func (rt *router) seated() []peer.ID {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	return slices.Collect(maps.Keys(rt.seats))
}

func (rt *router) setSeat(id peer.ID, s *seat) {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	if delete(rt.seats, id); s != nil {
		rt.seats[id] = s
	}
}

// seat returns a peer's seat, which may be new.
func (rt *router) seat(id peer.ID) *seat {
	if s := rt.seatOf(id); s != nil {
		return s
	}
	incoming := newPipeStream(id)
	s := &seat{toRouter: incoming.feed, fromRouter: newPipeStream(id), read: make(chan struct{}), vacated: make(chan struct{}, 1)}
	rt.setSeat(id, s)
	_ = rt.arrivals.Emit(event.EvtPeerProtocolsUpdated{Peer: id, Added: []protocol.ID{wire.RelayID}}) // it is never closed
	rt.relay.start(func(context.Context) {
		rt.handler(incoming)
		close(s.read)
	})
	return s
}

// unseat waits until pubsub has forgotten the peer, lest it forget the topics of the next seat.
func (rt *router) unseat(id peer.ID) {
	s := rt.seatOf(id)
	if s == nil {
		return
	}
	_ = s.toRouter.Close() // neither can fail
	<-s.read
	_ = s.fromRouter.Close()
	select {
	case <-s.vacated:
	case <-time.After(time.Second): // it had not yet taken the peer on
	case <-rt.relay.ctx.Done():
	}
	rt.setSeat(id, nil)
}

// tell returns once pubsub has queued the frame, which is when it reads the empty one behind it.
func (s *seat) tell(frame []byte) {
	_, _ = s.toRouter.Write(append(wire.Frame(frame), 0)) // it fails only when the relay stops
}

func (s *seat) setTopics(topics map[string]bool) {
	var frame []byte
	for topic := range s.topics {
		if !topics[topic] {
			frame = append(frame, subscription(topic, false)...)
		}
	}
	for topic := range topics {
		if !s.topics[topic] {
			frame = append(frame, subscription(topic, true)...)
		}
	}
	s.topics = topics
	s.tell(frame)
}
