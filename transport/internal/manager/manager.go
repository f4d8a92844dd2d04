// Package manager keeps a node supplied with relay peers of its own choice. Whoever
// connects to a node may be anybody, many times over, so only the peers that it dials count.
//
// One task, peer-manager, decides whom to dial and whom to drop. Each chosen peer has a
// place, and a task, peer-keeper, that dials it and holds the connection. A third,
// peer-memory, saves the good ones. All state is in the Manager, so any of them may be run again.
package manager

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
)

// roundEvery is how often the manager looks at its peers, and so also paces its dials.
const roundEvery = time.Second

// Network is how the manager reaches peers.
type Network interface {
	// Dial connects, at an IP address that allows has passed. It fails with ErrOtherCluster, or
	// with ErrInbound if the peer has come first. If it has connected before, it returns that connection.
	Dial(ctx context.Context, to peer.AddrInfo, allows func(netip.Addr) bool) (Conn, error)
	// HangUp closes what Dial has opened.
	HangUp(peer.ID)
	// DropForeigners closes what relay peers of another cluster have opened, unless they are named.
	DropForeigners() (dropped int)
	IsConnected(peer.ID) bool
	// Partners returns the pubsub topics of each peer with which messages flow, whoever dialled,
	// and apart from those the peers that their score keeps out of the meshes.
	Partners() (partners map[peer.ID][]string, lowScorers []peer.ID)
}

// Conn is a connection that the node has dialled.
type Conn struct {
	IP netip.Addr
	// Ended is closed when the connection is.
	Ended <-chan struct{}
}

// Why Dial returns no connection, although the peer is there.
var (
	ErrOtherCluster error = otherCluster
	ErrInbound            = errors.New("the peer has connected to the node")
)

// ErrBanned is why Dial does not try.
var ErrBanned error = banned

// Config is what a manager needs. Metrics may be nil.
type Config struct {
	Network Network
	Book    *book.Book
	Cluster messages.Cluster
	// PerShard is how many peers to keep for each shard.
	PerShard int
	// EntryNodes may be dialled at any address. Beyond that they are peers like any other.
	EntryNodes []peer.AddrInfo
	// Excluded returns the node itself and the named peers, which have diallers of their own.
	Excluded func() []peer.ID
	// File keeps good peers for the next run. Empty means none.
	File      string
	Logger    *slog.Logger
	Metrics   prometheus.Registerer
	Supervise func(ctx context.Context, kind string, task func(context.Context))
}

// Manager chooses the node's outbound relay peers.
type Manager struct {
	config Config
	// topics are those of the served shards, or all served topics if none is a shard.
	topics  []string
	sharded bool
	memory  *memory
	metrics *metrics

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	// mu guards what follows, and every place. The Network is not called while it is held.
	mu       sync.Mutex
	places   map[peer.ID]*place
	backoffs backoffs
	supplies map[string]*supply
}

// Start puts the peers of the last run in the book, and begins to dial.
func Start(config Config) *Manager {
	m := &Manager{config: config, places: map[peer.ID]*place{}, backoffs: newBackoffs(), supplies: map[string]*supply{}}
	m.ctx, m.stop = context.WithCancel(context.Background())
	for _, shard := range config.Cluster.Shards() {
		m.topics = append(m.topics, config.Cluster.ShardTopic(uint16(shard)))
	}
	if m.sharded = len(m.topics) > 0; !m.sharded {
		m.topics = config.Cluster.Topics()
	}
	for _, topic := range m.topics {
		m.supplies[topic] = &supply{lastAny: time.Now(), lastEnough: time.Now()}
	}
	m.metrics = newMetrics(config.Metrics)
	m.memory = recall(config.File, config.Book, config.Logger)
	m.tasks.Go(func() { config.Supervise(m.ctx, "peer-manager", m.manage) })
	if config.File != "" {
		m.tasks.Go(func() { config.Supervise(m.ctx, "peer-memory", m.memory.keepSaving) })
	}
	return m
}

// Close ends the dialling and saves the good peers. It leaves their connections open, for the relay to finish.
func (m *Manager) Close() {
	m.stop()
	m.tasks.Wait()
	m.memory.save()
}

func (m *Manager) manage(ctx context.Context) {
	for rounds := time.Tick(roundEvery); ; {
		for range m.config.Network.DropForeigners() {
			m.metrics.endings.WithLabelValues(string(otherCluster)).Inc()
		}
		partners, lowScorers := m.config.Network.Partners()
		excluded := m.config.Excluded()
		m.review(partners, lowScorers, excluded)
		m.takeStock(partners)
		m.memory.note(partners)
		m.fill(excluded, len(partners) == 0)
		select {
		case <-rounds:
		case <-ctx.Done():
			return
		}
	}
}

// locked runs do under the manager's lock.
func (m *Manager) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}
