package client

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
	"github.com/wakurouter/wakurouter/transport/internal/stamp"
)

// farewellTimeout bounds the unsubscribing that Close does as a courtesy.
const farewellTimeout = time.Second

// Client is a light client of one or more nodes that carry the same messages.
// It subscribes at one of them, moves on when that one fails, and searches the
// history of all for what was not pushed, so that OnMessage is given each stored
// message once. It is safe for concurrent use.
type Client struct {
	config Config
	log    *slog.Logger
	trees  []*source

	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	delivering sync.Mutex // held during OnMessage
	changing   turn       // held while subscriptions change or move
	reading    turn       // held while trees are read
	moved      signal     // tells keepSubscribed that pusher has changed

	mu        sync.Mutex
	nodes     []*node
	spares    []spare
	isKeeping bool // since the first subscription
	wanted    wanted
	seen      *seen
	layout    *layout // the first node's, so that all shard alike
	preferred *node   // the node that last served a request
	pusher    link    // where all that is wanted is subscribed, if anywhere
}

// New returns a Client of the nodes at these multiaddrs, preferred in the order
// given. It connects to each when it first needs to. A record, enr:…, stands for its node,
// and an enrtree:// URL for up to 16 of those that it lists, which come after the others.
func New(nodes []string, config Config) (*Client, error) {
	if len(nodes)+len(config.DNSDiscovery) == 0 {
		return nil, errors.New("no node address given")
	}
	if err := config.check(); err != nil {
		return nil, err
	}
	if _, err := ProxyDialer(config.Proxy); err != nil {
		return nil, err
	}
	c := &Client{
		config:   config,
		log:      config.logger(),
		changing: make(turn, 1),
		reading:  make(turn, 1),
		moved:    make(signal, 1),
		wanted:   wanted{},
		seen:     newSeen(cmp.Or(config.Remember, defaultRemember)),
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	for i, text := range slices.Concat(nodes, config.DNSDiscovery) {
		if err := c.add(text, i < len(nodes)); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *Client) add(text string, named bool) error {
	if !named || enrtree.IsURL(text) {
		t, err := newTree(text, c.config)
		c.trees = append(c.trees, &source{tree: t, named: named})
		return err
	}
	addresses, err := parseNode(text)
	if err == nil && !slices.ContainsFunc(c.nodes, func(n *node) bool { return slices.EqualFunc(n.addresses, addresses, address.isSame) }) {
		c.enlist(&node{addresses: addresses})
	}
	return err
}

// Publish is Conn.Publish at the first node that accepts the message, waiting
// out 429s. Every try sends the same bytes, so subscribers see one message.
// To try again after an error without risking a second, set the timestamp.
func (c *Client) Publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Entry, error) {
	return stamp.Send(ctx, message, func(message *messages.WakuMessage) (entry *messages.Entry, err error) {
		if err := c.config.validate(pubsubTopic, message); err != nil {
			return nil, err
		}
		err = c.atAnyNode(ctx, func(at link) error {
			return at.conn.patiently(ctx, func() (err error) {
				entry, err = at.conn.Publish(ctx, pubsubTopic, message)
				return err
			})
		})
		return entry, err
	})
}

// Close unsubscribes, unless the config has an Identity that may return, ends
// every connection, and waits for OnMessage to return.
func (c *Client) Close() error {
	c.mu.Lock()
	pusher, criteria := c.pusher, c.wanted.criteria(messages.MaxContentTopics)
	c.pusher = link{}
	c.end(ErrClosed) // under the lock, so that nothing starts after the Wait below
	c.mu.Unlock()

	if pusher.conn != nil && c.config.Identity == nil {
		ctx, cancel := context.WithTimeout(context.Background(), farewellTimeout)
		defer cancel()
		_ = pusher.conn.unsubscribeFrom(ctx, criteria) // or else the node's TTL ends them
	}
	for _, n := range c.allNodes() {
		c.disconnect(n)
	}
	c.running.Wait()
	return nil
}

// turn is a mutex whose wait can be cancelled.
type turn chan struct{}

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) release() { <-t }

// signal wakes one goroutine, however often it is raised meanwhile.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
