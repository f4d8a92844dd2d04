package supervisor

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/transport"
)

// Config describes a node. The zero value is one with no network, and with its
// history in memory. The node closes only what it made.
type Config struct {
	// DataDir holds the node's key, history and subscriptions, and is created if need be. Empty
	// means a new key, and history in memory.
	DataDir string
	// Cluster says which pubsub topics the node serves, and how large a message may be.
	Cluster messages.Cluster
	// Network says where the node listens and whom it relays with.
	Network transport.Config
	// Limits bound what peers can make the node hold.
	Limits actors.Limits
	// Delivery says what subscribers are promised. Their subscriptions outlive the process
	// only with a DataDir and history.
	Delivery actors.Delivery
	// Hooks refuse requests and take events.
	Hooks actors.Hooks

	// NoStore turns history off.
	NoStore bool
	// Store is a backend of the caller's. Nil means the embedded one. Unless it is a
	// *pebble.Backend, the node also pushes what other nodes write to it.
	Store store.Backend
	// Embedded tunes the embedded backend.
	Embedded pebble.Options
	// Retention bounds history. The zero value keeps everything on disk, and the
	// newest 256 MiB in memory. The archive records these bounds, and all nodes that
	// share it follow the latest record. Only a node that has neither bounds nor a
	// network leaves the record alone.
	Retention store.Retention
	// UnnamedRetention marks those of the bounds that are only defaults, and give way to the record.
	UnnamedRetention store.Unnamed
	// StorePeers are the multiaddrs, with /p2p/ID, of nodes from whose history
	// this one fills the gaps in its own. Records and trees work as in Network.Peers.
	StorePeers []string
	// StoreSync says whom the node answers about its history, besides by queries.
	StoreSync StoreSync
	// CatchUpInterval is how often each store peer is asked what is new. Zero means
	// DefaultCatchUpInterval.
	CatchUpInterval time.Duration
	// CatchUpWindow is how far back the history of a peer without sync is listed again,
	// on each connection and
	// every 120 intervals. Zero means DefaultCatchUpWindow.
	CatchUpWindow time.Duration

	// Parent spawns the tree, and so supervises it: the Root of the caller's actor
	// system, or the Context of an actor, which must then call Start from its
	// Receive, and Shutdown on Restarting and Stopping. Nil means an actor system of
	// the node's own.
	Parent actor.SpawnerContext
	// Logger takes the node's logs. Nil means none.
	Logger *slog.Logger
	// Registerer takes the node's metrics until it shuts down. Nil means that only
	// Node.Metrics has them.
	Registerer prometheus.Registerer
	// Name tells nodes that share a Logger or Registerer apart, as the label
	// "node". Empty means no label.
	Name string
}

const inMemoryRetentionBytes = 256 << 20

// MessageLimit returns the size of the largest encoded message that the node takes.
func (n *Node) MessageLimit() int { return n.config.Cluster.MessageLimit() }

// Cluster returns the part of the network that the node serves. Do not change its lists.
func (n *Node) Cluster() messages.Cluster { return n.config.Cluster }

func (c Config) hasNetwork() bool {
	return len(c.Network.Listen) > 0 || len(c.Network.Peers) > 0 || c.Network.Host != nil || c.Network.Discovers() ||
		slices.ContainsFunc(c.StorePeers, transport.IsTree) // it is the network that reads trees
}

func (c Config) check() error {
	switch n := c.Network; {
	case c.NoStore && c.Store != nil:
		return errors.New("history is off, and yet a store is given")
	case c.NoStore && len(c.StorePeers) > 0:
		return errors.New("history is off, so there is nothing to fill from store peers")
	case n.Host != nil && (len(n.Listen) > 0 || len(n.Announce) > 0 || n.TLS != nil || n.Identity != nil):
		return errors.New("a host is given, so its addresses, certificate and identity are set on it and not here")
	case c.Cluster.ShardCount > maxShards:
		return fmt.Errorf("a cluster has at most %d shards, not %d", maxShards, c.Cluster.ShardCount)
	case c.Cluster.MaxMessageSize > messages.LargestMessageSize:
		return fmt.Errorf("the limit on a message's size is at most %d bytes, not %d", messages.LargestMessageSize, c.Cluster.MaxMessageSize)
	}
	for _, topic := range c.Cluster.PubsubTopics {
		if topic == "" || topic == messages.MailTopic {
			return fmt.Errorf("%q cannot be served as a pubsub topic", topic)
		}
		if err := (&messages.Subscribe{PubsubTopic: topic}).Validate(); err != nil {
			return err
		}
	}
	for agent, profile := range c.Network.PushProfiles {
		if err := profile.Validate(); err != nil {
			return fmt.Errorf("agent %q: %w", agent, err)
		}
	}
	return c.checkSigns()
}

const maxShards = 1024

func (c Config) checkSigns() error {
	l, n, r := c.Limits, c.Network, c.Retention
	for name, value := range map[string]int64{
		"Limits.FilterTTL": int64(l.FilterTTL), "Limits.Subscribers": int64(l.Subscribers),
		"Limits.PeerCriteria": int64(l.PeerCriteria), "Limits.Criteria": int64(l.Criteria),
		"Limits.PeerQueueBytes": l.PeerQueueBytes, "Limits.QueueBytes": l.QueueBytes,
		"Limits.PublishBytes": l.PublishBytes, "Limits.Queries": int64(l.Queries),
		"Network.MaxConnections": int64(n.MaxConnections), "Network.PushTimeout": int64(n.PushTimeout),
		"Network.MaxConnectionsPerAddress": int64(n.MaxConnectionsPerAddress),
		"CatchUpInterval":                  int64(c.CatchUpInterval), "CatchUpWindow": int64(c.CatchUpWindow),
		"Cluster.MaxMessageSize": int64(c.Cluster.MaxMessageSize),
		"Retention.Age":          int64(r.Age), "Retention.Messages": r.Messages, "Retention.Bytes": r.Bytes,
	} {
		if value < 0 {
			return fmt.Errorf("%s is negative", name)
		}
	}
	return nil
}
