// Package relay joins a node to the gossip network: GossipSub as 11/WAKU2-RELAY uses it.
//
// Each peer has a link, which owns its streams and what it is owed, and outlives
// both streams and connections. go-libp2p-pubsub is the router: it keeps the
// meshes and gossips, but sees no socket, and of a message only its id. The links keep
// the scores, since only they know what was rejected, and the router asks for them.
package relay

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/protect"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// flushFor is how long Close waits for peers to take what they are owed.
const flushFor = 2 * time.Second

// Config is what a relay needs. Metrics may be nil.
type Config struct {
	Host    host.Host
	Cluster messages.Cluster
	// Named are the peers that the operator asked for. Dialling them is the caller's job.
	Named []peer.ID
	// IsNew says that the node has never run under its identity, so that no peer remembers it.
	IsNew bool
	// IsChosen reports whether the node has dialled a peer, which then has a link however many others do. It may be nil.
	IsChosen func(peer.ID) bool
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
	// Supervise runs a long task, and again if it crashes, until it returns. Nil only runs it.
	Supervise func(ctx context.Context, kind string, task func(context.Context))
	// Allow is asked before a peer's message is decoded.
	Allow func(from peer.ID) bool
	// Validators judge the messages of peers, and say when any message is too old to forward. Nil means none.
	Validators *validate.Set
	// Receive takes each valid message from the network, in order. It must not
	// block. A message that it refuses is offered again, unless it asks for a long wait.
	Receive func(*messages.Publish) (refusal *messages.Failure)
	// OnTopics is told of a peer that has named topics, served or not. It must not block, and may be nil.
	OnTopics func(peer.ID)
	// IsStopping reports that Receive will take no more, ahead of Close. It may be nil.
	IsStopping func() bool
}

// Relay is a node's part in the gossip network.
type Relay struct {
	config Config
	// topics maps each served topic to itself, so that all messages share one copy of it.
	topics  map[string]string
	hello   [][]byte
	metrics *metrics
	intake  *intake
	router  *router
	// protected keeps the named peers and those in the meshes from the host's pruning.
	protected *protect.Set
	// parted is when a peer may last have seen an earlier run of the node. It is zero if none can have.
	parted time.Time

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	// mu guards what follows, and the state of every link. Nothing waits while it is held.
	mu     sync.Mutex
	links  map[peer.ID]*link
	seen   seen
	recent recent
	// refused is apart from seen, so that a flood of bad messages makes no good one new again.
	refused *simplelru.LRU[sighting, struct{}]
	// conducts are those of peers that did harm and have no link.
	conducts *simplelru.LRU[peer.ID, *conduct]
	// owed is the memory that all backlogs take.
	owed int
}

// Start joins the topics.
func Start(config Config) (_ *Relay, err error) {
	r := newRelay(config)
	r.protected = protect.New(config.Host.ConnManager())
	for _, id := range config.Named {
		r.protected.Protect(id, namedTag)
	}
	if r.router, err = newRouter(r); err == nil {
		err = r.findPeers()
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("start the relay: %w", err)
	}
	r.supervise("relay-watch", r.watchLinks)
	return r, nil
}

func newRelay(config Config) *Relay {
	if config.Validators == nil {
		config.Validators, _ = validate.New(validate.Config{}) // only a validator can be wrong
	}
	r := &Relay{config: config, topics: map[string]string{}, links: map[peer.ID]*link{}}
	r.ctx, r.stop = context.WithCancel(context.Background())
	for _, topic := range config.Cluster.Topics() {
		r.topics[topic] = topic
	}
	if !config.IsNew {
		r.parted = time.Now()
	}
	r.hello = helloFrames(config.Cluster.Topics(), config.Cluster.MessageLimit())
	r.recent = newRecent(config.Cluster.MessageLimit())
	r.refused, _ = simplelru.NewLRU[sighting, struct{}](maxRefused, nil) // neither fails for a size above zero
	r.conducts, _ = simplelru.NewLRU[peer.ID, *conduct](retainedScores, nil)
	r.intake = newIntake(r)
	r.metrics = newMetrics(r)
	return r
}

// supervise starts a task that keeps its state in the relay or in a link, and so may be run
// again from the start.
func (r *Relay) supervise(kind string, task func(context.Context)) {
	if r.config.Supervise == nil {
		r.start(task)
	} else {
		r.start(func(ctx context.Context) { r.config.Supervise(ctx, kind, task) })
	}
}

// start runs a task that Close waits for.
func (r *Relay) start(task func(context.Context)) { r.tasks.Go(func() { task(r.ctx) }) }

func (r *Relay) isStopping() bool {
	return r.ctx.Err() != nil || r.config.IsStopping != nil && r.config.IsStopping()
}

// locked runs do under the relay's lock.
func (r *Relay) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// Forward owes a message of the node's own to every peer on its topic, without
// blocking. It returns how many of them can take it now.
func (r *Relay) Forward(entry *messages.Entry) (int, error) {
	topic, served := r.topics[entry.GetPubsubTopic()]
	if !served || !r.HasPeers(topic) {
		return 0, nil
	}
	data, err := proto.Marshal(wire.Clean(entry.GetMessage()))
	if err != nil {
		r.metrics.dropped(publishFailed, 1)
		return 0, messages.Failf(messages.Code_CODE_INVALID_MESSAGE, "the message cannot be encoded: %v", err)
	}
	m := newMessage(idOf(data), topic, data, r.config.Validators.Expiry(topic, entry.GetMessage()))

	r.mu.Lock()
	defer r.mu.Unlock()
	isRelayed := r.isSecondEncoding(m, m.id)
	if !isRelayed {
		m.twinOn = r.seen.add(m.id, topic, m.came)
	}
	reached := 0
	for _, l := range r.links {
		if l.wants(topic) && (isRelayed || l.owe(m)) && l.canSend(m.came) {
			reached++
		}
	}
	return reached, nil
}

// HasPeers reports whether any peer, present or awaited, wants a topic's messages.
func (r *Relay) HasPeers(topic string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		if l.wants(topic) {
			return true
		}
	}
	return false
}

// Trouble says why messages cannot flow to and from a peer. It is empty if they can.
func (r *Relay) Trouble(id peer.ID) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[id]; l != nil {
		return l.trouble()
	}
	return noStream
}

// Close gives peers a moment to take what they are owed, and stops.
func (r *Relay) Close() {
	poll := time.NewTicker(10 * time.Millisecond)
	defer poll.Stop()
	for began := time.Now(); r.isFlushing() && time.Since(began) < flushFor; {
		<-poll.C
	}
	r.config.Host.RemoveStreamHandler(wire.RelayID)
	r.locked(r.stop) // no task starts after this
	if r.router != nil {
		r.intake.unseatAll()
	}
	r.tasks.Wait()
	_ = r.protected.Close() // it cannot fail

	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		if unsent := l.backlog.unsent(); l.named && unsent > 0 {
			r.config.Logger.Warn("stopping with messages that a relay peer has not had", "peer", l.peer.String(), "messages", unsent)
		}
		r.forget(l, shutDown)
	}
}

func (r *Relay) isFlushing() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		if l.isOpen() && (l.backlog.unsent() > 0 || l.answersPings && l.backlog.written > 0) {
			return true
		}
	}
	return false
}
