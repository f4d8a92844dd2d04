package client

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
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
	to      address
	self    peer.ID
	session *session
	layout  layout // set before Dial returns

	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	delivering sync.Mutex // held during OnMessage
}

// Dial connects to the node at a multiaddr that ends in /p2p/…, over TCP,
// WebSocket or secure WebSocket. It also takes a record, enr:…, and an enrtree:// URL, of whose
// nodes it connects to the first that answers, or to the one that /p2p/ID after it names.
// The context bounds only the dial.
func Dial(ctx context.Context, node string, config Config) (*Conn, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	addresses, err := resolve(ctx, node, config)
	if err != nil {
		return nil, err
	}
	return dialAny(ctx, addresses, config)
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
	c := &Conn{config: config, to: to, self: self, session: session}
	c.life, c.end = context.WithCancelCause(context.Background())
	c.running.Go(func() { c.acceptStreams(key.GetPublic()) })
	if c.layout, err = c.askLayout(ctx); err != nil {
		if c.session.muxed.IsClosed() {
			<-c.Done()
			err = c.Err() // only this has the node's reason
		}
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

// ID is the peer id by which the node knows this connection.
func (c *Conn) ID() peer.ID { return c.self }

// Address is the multiaddr at which the node was reached.
func (c *Conn) Address() string { return c.to.multiaddr }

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
	c.end(inPlainWords(cause))
	c.session.close()
}

// inPlainWords spells out the reasons for a close that are no fault of either side.
func inPlainWords(cause error) error {
	switch {
	case errors.Is(cause, messages.CloseShutdown):
		return fmt.Errorf("the node is shutting down: %w", cause)
	case errors.Is(cause, messages.CloseBanned):
		return fmt.Errorf("the node's operator keeps this peer out: %w", cause)
	case errors.Is(cause, &network.ConnError{Remote: true, ErrorCode: network.ConnRateLimited}):
		return fmt.Errorf("the node is full: %w", cause)
	}
	return cause
}
