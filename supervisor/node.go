// Package supervisor builds, runs and stops a Waku service node. It is the entry
// point for programs that embed one:
//
//	node, err := supervisor.Start(ctx, supervisor.Config{DataDir: "data"})
//	...
//	defer node.Shutdown(ctx)
//
// A program publishes, subscribes and queries through the methods of Node. Its
// own actors do the same by sending the messages of package messages to Node.PID.
// A node keeps no global state, handles no signal and never ends the process.
package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor/internal/bans"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	// drainTimeout is the longest that a shutdown waits for slow subscribers.
	drainTimeout = 5 * time.Second
	// stopTimeout is the longest that it then waits for a hook or a call to the store.
	stopTimeout = 20 * time.Second
)

// Node is a running service node. Its methods may be called concurrently, and
// those that take a request fail with a *messages.Failure or their context's error.
type Node struct {
	config   Config
	identity crypto.PrivKey
	isNew    bool // the identity was made for this run
	metrics  *prometheus.Registry
	limits   *limitBoard
	bans     *bans.List
	tree     *actors.Tree
	server   atomic.Pointer[transport.Server]

	validation *transport.Validation

	storePeers storePeers

	subscriptions atomic.Uint64

	closers  []func() error
	stopping atomic.Bool
	closeErr error
	done     chan struct{}
}

// Publish returns once the message is queued for every subscriber and, unless
// the outcome says otherwise, on disk. An empty pubsub topic means the shard that
// the content topic belongs to. The message must not be changed afterwards.
func (n *Node) Publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Published, error) {
	return transport.PublishAndWait(ctx, n.tree, &messages.Publish{PubsubTopic: pubsubTopic, Message: message})
}

// Query returns one page of history. For the next, set the query's Cursor to the page's Next.
func (n *Node) Query(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	return n.tree.Query(messages.WithMailAccess(ctx), query)
}

// PID is where actors of the same system send Publish, Query, Subscribe and
// Unsubscribe, as requests. Each answer repeats its request's RequestId.
// A subscriber gets a Delivery for each message, and is unsubscribed when it stops.
// If it cannot be given every message it gets Dismissed.
func (n *Node) PID() *actor.PID { return n.tree.PID() }

// Service is what further transports plug into, such as packages mail and httpapi. Their
// clients get stored Waku v1 envelopes only under messages.WithMailAccess. transport.DoorkeeperOf gives its bans.
func (n *Node) Service() transport.Service { return n.tree }

// Supervise runs a plugged-in part's blocking work under an actor of the given kind, and again after
// each panic. It returns when the work has: by itself, or because ctx or the node has ended.
func (n *Node) Supervise(ctx context.Context, kind string, work func(context.Context)) {
	n.tree.Supervise(ctx, kind, work)
}

// Identity returns the node's key.
func (n *Node) Identity() crypto.PrivKey { return n.identity }

// Addrs returns the multiaddrs at which peers reach the node, with /p2p/ID.
func (n *Node) Addrs() []string {
	if server := n.server.Load(); server != nil {
		return server.Addresses()
	}
	return nil
}

// ENR returns the node's signed record, as enr:…, which works wherever one of Addrs does.
// It is empty without a network, and unless the node's key is secp256k1.
func (n *Node) ENR() string {
	if server := n.server.Load(); server != nil {
		return server.ENR()
	}
	return ""
}

// Peers lists the connected libp2p peers and what each has used.
func (n *Node) Peers() []*messages.Peer {
	if server := n.server.Load(); server != nil {
		return server.Peers()
	}
	return nil
}

// Subscribers lists who is subscribed to what.
func (n *Node) Subscribers() []*messages.Subscriber { return n.tree.Subscribers() }

// Status describes the tree, its limits, the peers that lag, relay and the store, and has the warnings.
func (n *Node) Status() *messages.Status {
	status := n.tree.Status()
	status.Limits = n.limits.read()
	if following := n.storePeers.following; following != nil {
		status.StorePeers = following.Status()
	}
	if server := n.server.Load(); server != nil {
		status.RelayPeers = server.RelayPeers()
		links := server.RelayLinks()
		status.RelayDown = len(links) > 0 && !slices.ContainsFunc(links, func(l transport.RelayLink) bool { return l.Trouble == "" })
	}
	return status
}

// Watch adds a source of warnings to the status, the log and the metrics. It is asked
// every second until the node stops, and must answer at once.
func (n *Node) Watch(source func() []*messages.Warning) { n.tree.Watch(source) }

// Retention returns the bounds in force, which may be those that the archive had recorded.
func (n *Node) Retention() store.Retention { return n.tree.Retention() }

// Metrics gathers this node's metrics alone.
func (n *Node) Metrics() prometheus.Gatherer { return n.metrics }

// Done is closed once the node has shut down, which it also does by itself after
// a fault that it cannot recover from, or when its parent actor stops.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err says why the node shut down by itself. Otherwise it is nil.
func (n *Node) Err() error { return n.tree.Err() }

// Shutdown refuses new requests, answers those in progress, gives subscribers a
// few seconds to take their pushes, and closes what the node made. If ctx
// ends first it returns, and the rest goes on without the wait: see Done. After
// a nil error no hook is called again.
func (n *Node) Shutdown(ctx context.Context) error {
	go n.shutDown(ctx)
	select {
	case <-n.done:
		return n.closeErr
	case <-ctx.Done():
		return fmt.Errorf("the node is still shutting down: %w", ctx.Err())
	}
}

func (n *Node) shutDown(ctx context.Context) {
	if n.stopping.Swap(true) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, drainTimeout)
	defer cancel()
	n.tree.Drain(ctx)
	n.closeErr = n.closeParts()
	close(n.done)
}

func (n *Node) closeParts() (err error) {
	for _, closePart := range slices.Backward(n.closers) {
		err = errors.Join(err, closePart())
	}
	return err
}
