// Package relay joins a node to the gossip network: GossipSub as 11/WAKU2-RELAY uses it.
package relay

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// queueLength replaces pubsub's 32, which an ordinary burst overflows.
	queueLength = 8192
	queueBytes  = 32 << 20
	flushFor    = time.Second
)

// Config is what a relay needs. Metrics may be nil.
type Config struct {
	Host    host.Host
	Topics  []string
	Metrics prometheus.Registerer
	// Allow is asked before a peer's message is decoded.
	Allow func(from peer.ID) bool
	// Receive takes each valid message from the network, in order. It must not block.
	Receive func(*messages.Publish)
}

// Relay is a node's part in the gossip network.
type Relay struct {
	config Config
	topics map[string]*topic
	tracer *tracer
	queue  chan *messages.Entry
	queued limit.Bytes
	stop   context.CancelFunc
	tasks  sync.WaitGroup
}

type topic struct {
	*pubsub.Topic
	peers atomic.Int64
}

// Start joins the topics.
func Start(config Config) (*Relay, error) {
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{
		config: config,
		topics: map[string]*topic{},
		queue:  make(chan *messages.Entry, queueLength),
		stop:   stop,
	}
	r.tracer = newTracer(config.Metrics, func(slow peer.ID) {
		go func() { _ = config.Host.Network().ClosePeer(slow) }() // it is gone either way
	})
	gossip, err := pubsub.NewGossipSub(ctx, config.Host, r.options()...)
	for i := 0; err == nil && i < len(config.Topics); i++ {
		err = r.join(ctx, gossip, config.Topics[i])
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("start the relay: %w", err)
	}
	r.tasks.Go(func() { r.publishQueued(ctx) })
	return r, nil
}

func (r *Relay) options() []pubsub.Option {
	params := pubsub.DefaultGossipSubParams()
	params.Dlo, params.D, params.Dhi, params.HistoryLength = 4, 6, 8, 6 // as nwaku
	params.MaxIHaveLength = 4 * queueLength                             // so that gossip can mend a whole burst
	return []pubsub.Option{
		pubsub.WithGossipSubProtocols([]protocol.ID{wire.RelayID}, func(feature pubsub.GossipSubFeature, _ protocol.ID) bool {
			return pubsub.GossipSubDefaultFeatures(feature, pubsub.GossipSubID_v11)
		}),
		pubsub.WithGossipSubParams(params),
		pubsub.WithFloodPublish(true),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pubsubpb.Message) string {
			id := sha256.Sum256(m.GetData())
			return string(id[:])
		}),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(r.config.Topics...)),
		pubsub.WithDefaultValidator(r.validate, pubsub.WithValidatorInline(true)),
		pubsub.WithValidateWorkers(1), // more would reorder messages
		pubsub.WithValidateQueueSize(queueLength),
		pubsub.WithPeerOutboundQueueSize(queueLength),
		pubsub.WithRawTracer(r.tracer),
		pubsub.WithLogger(slog.New(slog.DiscardHandler)), // its lines tie peers to topics
	}
}

// join needs no subscription, and so no further queue: validate sees each message.
func (r *Relay) join(ctx context.Context, gossip *pubsub.PubSub, name string) error {
	joined, err := gossip.Join(name)
	if err != nil {
		return err
	}
	events, err := joined.EventHandler()
	if err != nil {
		return err
	}
	t := &topic{Topic: joined}
	r.topics[name] = t
	r.tasks.Go(func() { t.countPeers(ctx, events) })
	_, err = joined.Relay()
	return err
}

// countPeers spares Forward a wait on pubsub's event loop.
func (t *topic) countPeers(ctx context.Context, events *pubsub.TopicEventHandler) {
	for {
		switch event, err := events.NextPeerEvent(ctx); {
		case err != nil:
			return
		case event.Type == pubsub.PeerJoin:
			t.peers.Add(1)
		default:
			t.peers.Add(-1)
		}
	}
}

func (r *Relay) validate(_ context.Context, from peer.ID, gossiped *pubsub.Message) pubsub.ValidationResult {
	if from == r.config.Host.ID() {
		return pubsub.ValidationAccept
	}
	if !r.config.Allow(from) {
		return pubsub.ValidationIgnore
	}
	message := &messages.WakuMessage{}
	if proto.Unmarshal(gossiped.GetData(), message) != nil || wire.Modernize(message).Validate(gossiped.GetTopic()) != nil {
		return pubsub.ValidationReject
	}
	r.config.Receive(&messages.Publish{
		PubsubTopic: gossiped.GetTopic(), Message: message, Origin: messages.Origin_ORIGIN_RELAY, Peer: from.String(),
	})
	return pubsub.ValidationAccept
}

// Forward queues a message without blocking, and returns how many peers share its topic.
func (r *Relay) Forward(entry *messages.Entry) (int, error) {
	t := r.topics[entry.GetPubsubTopic()]
	if t == nil || t.peers.Load() == 0 {
		return 0, nil
	}
	if size := sizeOf(entry); r.queued.Take(size, queueBytes) {
		select {
		case r.queue <- entry:
			return int(t.peers.Load()), nil
		default:
			r.queued.Release(size)
		}
	}
	r.tracer.dropped("publish_queue_full", 1)
	return 0, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the relay is too far behind")
}

func sizeOf(entry *messages.Entry) int64 { return int64(proto.Size(entry.GetMessage())) }

func (r *Relay) publishQueued(ctx context.Context) {
	for {
		select {
		case entry := <-r.queue:
			data, err := proto.Marshal(entry.GetMessage())
			if err == nil {
				err = r.topics[entry.GetPubsubTopic()].Publish(ctx, data)
			}
			if err != nil {
				r.tracer.dropped("publish_failed", 1)
			}
			r.queued.Release(sizeOf(entry))
		case <-ctx.Done():
			return
		}
	}
}

// Close gives what is queued a moment to leave, and stops.
func (r *Relay) Close() {
	poll := time.NewTicker(10 * time.Millisecond)
	defer poll.Stop()
	// Twice in a row, since a message is in neither count inside pubsub's own loop.
	for idle, began := 0, time.Now(); idle < 2 && time.Since(began) < flushFor; <-poll.C {
		if idle++; r.queued.Held() > 0 || r.tracer.hasUnsent() {
			idle = 0
		}
	}
	r.stop()
	r.config.Host.RemoveStreamHandler(wire.RelayID)
	r.tasks.Wait()
}
