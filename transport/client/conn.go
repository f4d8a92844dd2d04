package client

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
)

// ErrClosed is the error of a Conn or Client that was closed.
var ErrClosed = errors.New("the client is closed")

// Conn is one connection to one node. It passes on exactly what the node
// sends, and does not reconnect: Client does. It is safe for concurrent use.
//
// When a node refuses a request, the error is a *messages.Failure that holds the
// node's status code. When it lacks a protocol, the error is errors.ErrUnsupported.
type Conn struct {
	config  Config
	self    peer.ID
	streams opener
	session *session // nil on a borrowed host

	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	unspoken   sync.Map   // the protocol ids that the node has refused
	delivering sync.Mutex // held during OnMessage

	mu     sync.Mutex
	layout *layout // nil until the node has been asked
	// Which generations of filter have carried a subscription.
	usedV2, usedBeta1 bool
}

// Dial connects to the node at a multiaddr that ends in /p2p/…, over TCP,
// WebSocket or secure WebSocket. The context bounds only the dial.
func Dial(ctx context.Context, node string, config Config) (*Conn, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	to, err := parseAddress(node)
	if err != nil {
		return nil, err
	}
	return dial(ctx, to, config)
}

func dial(ctx context.Context, to address, config Config) (*Conn, error) {
	conn, err := establish(ctx, to, config)
	if err != nil {
		return nil, fmt.Errorf("cannot connect to %s: %w", to.hostPort(), err)
	}
	return conn, nil
}

func establish(ctx context.Context, to address, config Config) (*Conn, error) {
	key, err := config.identity()
	if err != nil {
		return nil, err
	}
	self, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	ctx, cancel := withTimeout(ctx, config.timeout())
	defer cancel()
	session, err := connect(ctx, to, key, config)
	if err != nil {
		return nil, err
	}
	config.Identity = key
	c := newConn(config, self, session)
	c.session = session
	c.running.Go(func() { c.acceptStreams(key.GetPublic()) })
	if _, err := c.learnLayout(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

// Attach returns a Conn that reaches a node through the caller's host, which
// must know its address. It sets no handler there, so it can publish and query
// but not subscribe, and closing it leaves the host's connection open. Of the
// config, only Timeout, ShardCount, Store and MaxPages apply.
func Attach(h host.Host, node peer.ID, config Config) (*Conn, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	if config.Proxy != "" {
		return nil, errors.New("a proxy cannot apply to the caller's host")
	}
	return newConn(config, h.ID(), borrowedHost{h, node}), nil
}

func newConn(config Config, self peer.ID, streams opener) *Conn {
	c := &Conn{config: config, self: self, streams: streams}
	c.life, c.end = context.WithCancelCause(context.Background())
	return c
}

// ID is the peer id by which the node knows this connection.
func (c *Conn) ID() peer.ID { return c.self }

// Done is closed once the connection has ended, from either side.
func (c *Conn) Done() <-chan struct{} { return c.life.Done() }

// Err says why the connection ended, and is nil until it has.
func (c *Conn) Err() error { return context.Cause(c.life) }

// Close drops the connection without unsubscribing, and waits for OnMessage
// to return.
func (c *Conn) Close() error {
	c.drop(ErrClosed)
	c.running.Wait()
	return nil
}

func (c *Conn) drop(cause error) {
	c.end(cause)
	if c.session != nil {
		c.session.close()
	}
}
