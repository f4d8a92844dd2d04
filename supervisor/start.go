package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/transport"
)

// Start builds a node and returns once it is ready. The context bounds only the
// start: the node runs until Shutdown.
func Start(ctx context.Context, config Config) (*Node, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	if config.Name != "" {
		config.Logger = config.Logger.With("node", config.Name)
	}
	n := &Node{config: config, metrics: prometheus.NewRegistry(), done: make(chan struct{})}
	n.limits = newLimitBoard(n.metrics)
	for _, step := range []func() error{n.lockDataDir, n.openStore, n.loadKey, n.openBans, n.startValidation, n.openCatalog, n.startTree, n.watchBans, n.prepareSync, n.joinNetwork, n.catchUp, n.shareMetrics} {
		if err := cmp.Or(step(), ctx.Err()); err != nil {
			return nil, errors.Join(err, n.closeParts())
		}
	}
	go func() {
		<-n.tree.Done()
		n.shutDown(context.Background())
	}()
	return n, nil
}

// onClose adds to what closeParts does, last first.
func (n *Node) onClose(closePart func() error) { n.closers = append(n.closers, closePart) }

func (n *Node) lockDataDir() error {
	if n.config.DataDir == "" {
		return nil
	}
	lock, err := lockDataDir(n.config.DataDir)
	if err == nil {
		n.onClose(lock.Close)
	}
	return err
}

func (n *Node) openStore() error {
	c := &n.config
	if c.NoStore || c.Store != nil {
		return nil
	}
	if c.DataDir == "" {
		c.Retention = cmp.Or(c.Retention, store.Retention{Bytes: inMemoryRetentionBytes})
	}
	c.Embedded.Logger = cmp.Or(c.Embedded.Logger, c.Logger)
	backend, err := pebble.Open(c.historyDir(), c.Embedded)
	if err == nil {
		c.Store = backend
		n.onClose(backend.Close)
	}
	return err
}

func (n *Node) loadKey() (err error) {
	switch network := &n.config.Network; {
	case network.Host != nil:
		n.identity = network.Host.Peerstore().PrivKey(network.Host.ID())
	case network.Identity != nil:
		n.identity = network.Identity
	default:
		n.identity, n.isNew, err = loadKey(n.config.DataDir)
		network.Identity = n.identity
	}
	return err
}

func (n *Node) startValidation() (err error) {
	if n.validation, err = transport.NewValidation(n.config.Network, n.config.Cluster, n.config.Logger, n.metrics); err == nil {
		n.onClose(n.validation.Close)
	}
	return err
}

func (n *Node) startTree() (err error) {
	c := n.config
	if c.Parent == nil {
		// The tree logs what matters itself. The throttle is short because it keeps a goroutine.
		silent := func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }
		c.Parent = actor.NewActorSystem(actor.WithLoggerFactory(silent), actor.WithDeadLetterThrottleInterval(time.Millisecond)).Root
	}
	c.Hooks.Subscribe = n.unlessBanned(c.Hooks.Subscribe)
	// A node without a network, such as that of a backfill, leaves the file to the next that has one.
	subscriptions, holes := "", ""
	if c.DataDir != "" && c.hasNetwork() {
		subscriptions = filepath.Join(c.DataDir, subscriptionsFile)
	}
	if c.DataDir != "" {
		holes = filepath.Join(c.DataDir, holesFile)
	}
	n.tree, err = actors.Start(actors.Config{
		Parent: c.Parent, Logger: c.Logger, Metrics: n.metrics, Cluster: c.Cluster, Limits: c.Limits, Hooks: c.Hooks,
		Judge: n.validation.Judge, Doorkeeper: n.bans,
		Delivery: c.Delivery, SubscriptionsFile: subscriptions, HolesFile: holes,
		Store: c.Store, SharedStore: c.sharesStore(), Wrote: n.storePeers.catalog.Wrote, Trimmed: n.storePeers.catalog.Trimmed, Retention: c.Retention, Encode: transport.EncodePush, Relay: n.relay,
		UnnamedRetention: c.UnnamedRetention,
		Visiting:         !c.hasNetwork() && c.Retention == store.Retention{} && c.UnnamedRetention == store.Unnamed{},
	})
	if err == nil {
		n.WatchLimits(n.tree.Limits)
		n.onClose(func() error {
			ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
			defer cancel()
			return n.tree.Stop(ctx)
		})
	}
	return err
}

func (n *Node) relay(entry *messages.Entry) (int, error) {
	if server := n.server.Load(); server != nil {
		return server.Forward(entry)
	}
	return 0, nil
}

func (n *Node) joinNetwork() error {
	c := n.config
	if !c.hasNetwork() {
		return nil
	}
	files, peers := store.ReadOpenFiles(), ""
	if c.DataDir != "" {
		peers = filepath.Join(c.DataDir, peersFile)
	}
	server, err := transport.Serve(c.Network, transport.Node{
		Service: n.Service(), Cluster: c.Cluster, HasStore: c.Store != nil, Logger: c.Logger, Metrics: n.metrics,
		Validation: n.validation, IsNew: n.isNew, PeersFile: peers, Mount: n.storePeers.mount, IsInvited: n.storePeers.isInvited,
		OpenFiles: files.Limit, StoreFiles: files.Share, MaxStoreFiles: files.FullShare, Supervise: n.tree.Supervise,
		FollowSubscribers: n.tree.FollowSubscribers,
	})
	if err == nil {
		n.server.Store(server)
		n.Watch(server.Warnings)
		n.WatchLimits(server.Limits)
		n.onClose(server.Close)
	}
	return err
}

func (n *Node) shareMetrics() error {
	registerer := n.config.Registerer
	if registerer == nil {
		return nil
	}
	if n.config.Name != "" {
		registerer = prometheus.WrapRegistererWith(prometheus.Labels{"node": n.config.Name}, registerer)
	}
	if err := registerer.Register(n.metrics); err != nil {
		return fmt.Errorf("nodes that share a registerer each need a Name of their own: %w", err)
	}
	n.onClose(func() error {
		registerer.Unregister(n.metrics)
		return nil
	})
	return nil
}
