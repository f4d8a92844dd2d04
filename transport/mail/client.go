package mail

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// ClientConfig configures a Client. The zero value can post, and no more.
type ClientConfig struct {
	// Trusted lets the node send P2P Messages, whose envelopes skip the checks of
	// time and work. History needs it. False means that they are discarded.
	Trusted bool
	// Key is the mailserver's symmetric key, 32 bytes. Nil means that requests
	// go unencrypted, though inside the encrypted connection.
	Key []byte
	// PrivateKey is the client's secp256k1 key, 32 bytes. Nil means a new one,
	// so that the node cannot link one visit to the next.
	PrivateKey []byte
	// Deliver is given each envelope on Topics, live or from history, one at a
	// time. Nothing is read meanwhile, so it must not call the client. Nil means
	// that the client asks for no live traffic.
	Deliver func(Envelope)
	// Topics are the topics for Deliver. None means all.
	Topics []Topic
	// Dial opens the connection, as through a proxy. Nil means directly.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Timeout bounds connecting, and the time in which a post or a page moves less
	// than 16 KiB. Zero means 30 s.
	Timeout time.Duration
}

// Client is a light Waku v1 peer with one connection. Its methods may be called
// concurrently.
type Client struct {
	config   ClientConfig
	identity *ecdsa.PrivateKey
	key      *wakuv1.SymmetricKey
	topics   topicSet
	conn     *devp2p.Conn
	done     chan struct{}

	greeted   bool
	ready     chan struct{}
	markReady func()

	// What the node's status says.
	minPoW   atomic.Uint64 // the bits of a float64
	confirms atomic.Bool

	// handled is the bytes read up to the last packet, and unasked those of them that
	// were not history.
	handled uint64
	unasked atomic.Uint64

	posts posts
	pager pager
}

var errClientClosed = fmt.Errorf("the client is closed: %w", devp2p.Requested)

// Dial connects to the node at an enode URL, and returns once the node knows which
// live envelopes the client wants. The context bounds only that.
func Dial(ctx context.Context, url string, config ClientConfig) (*Client, error) {
	c, err := newClient(config)
	if err != nil {
		return nil, err
	}
	remote, address, err := devp2p.ParseURL(url)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Timeout, c.noAnswer())
	defer cancel()
	socket, err := c.config.Dial(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	if c.conn, err = newEndpoint(c.identity, defaultPeerTimeout).Handshake(ctx, socket, remote); err != nil {
		return nil, fmt.Errorf("%s is not a Waku v1 node with the key in the URL, or it refused us: %w", address, err)
	}
	go func() {
		defer close(c.done)
		_ = c.conn.Run(c.handle) // Err reports it
	}()
	select {
	case <-c.ready:
		return c, nil
	case <-c.done:
		err = c.Err()
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	return nil, errors.Join(fmt.Errorf("connecting to %s: %w", address, err), c.Close())
}

func newClient(config ClientConfig) (c *Client, err error) {
	if len(config.Topics) > messages.MaxMailTopics {
		return nil, fmt.Errorf("too many topics: %d, and the limit is %d", len(config.Topics), messages.MaxMailTopics)
	}
	config.Timeout = cmp.Or(config.Timeout, 30*time.Second)
	config.Topics = slices.Clone(config.Topics)
	if config.Dial == nil {
		config.Dial = new(net.Dialer).DialContext
	}
	c = &Client{config: config, topics: newTopicSet(config.Topics), ready: make(chan struct{}), done: make(chan struct{})}
	c.markReady = sync.OnceFunc(func() { close(c.ready) })
	c.pager.turn = make(chan struct{}, 1)
	c.posts.waiting = make(map[*post]struct{})
	if config.Key != nil {
		if c.key, err = symmetricKey(config.Key); err != nil {
			return nil, err
		}
	}
	c.identity, err = identity(config.PrivateKey)
	return c, err
}

// Done is closed once the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.done }

// Err returns why the connection ended, or nil while it lasts.
func (c *Client) Err() error { return context.Cause(c.conn.Context()) }

// Close disconnects, and returns after the last call of Deliver has.
func (c *Client) Close() error {
	c.conn.Stop(errClientClosed)
	<-c.done
	return nil
}

func (c *Client) noAnswer() error {
	return fmt.Errorf("no answer within %v: %w", c.config.Timeout, context.DeadlineExceeded)
}

// deadline ends a request that has stopped moving. Live envelopes are not its progress.
func (c *Client) deadline(ctx context.Context) (context.Context, context.CancelFunc) {
	return limit.WhileMoving(ctx, c.config.Timeout, c.noAnswer(), func() uint64 {
		unasked := c.unasked.Load()
		in, out := c.conn.Traffic()
		return in - unasked + out
	})
}

// await waits for an answer from the node.
func await[T any](ctx context.Context, c *Client, answers <-chan T) (answer T, err error) {
	select {
	case answer = <-answers:
		return answer, nil
	case <-ctx.Done():
		return answer, context.Cause(ctx)
	case <-c.done:
		if len(answers) > 0 { // it came just before the end
			return <-answers, nil
		}
		return answer, fmt.Errorf("the connection ended: %w", c.Err())
	}
}

func (c *Client) handle(code uint64, body []byte) (err error) {
	in, _ := c.conn.Traffic()
	if code != wakuv1.P2PMessageCode {
		c.unasked.Add(in - c.handled)
	}
	c.handled = in

	switch code {
	case wakuv1.StatusCode:
		err = c.greet(body)
	case devp2p.PongCode:
		if c.greeted {
			c.markReady()
		}
	case wakuv1.StatusUpdateCode:
		err = c.update(wakuv1.DecodeStatusUpdate(c.conn.Version, body))
	case wakuv1.MessagesCode:
		err = c.takeLive(body)
	case wakuv1.MessageResponseCode:
		err = c.posts.confirm(body)
	case wakuv1.P2PMessageCode:
		if c.config.Trusted {
			err = c.takeHistory(body)
		}
	case wakuv1.RequestCompleteCode:
		if c.config.Trusted {
			err = c.pager.complete(body)
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %w", devp2p.ProtocolError, err)
	}
	return nil
}

// greet answers the node's Status with ours. Waiting for it means that a node
// which turns us away gets to say why before a write of ours can fail.
func (c *Client) greet(body []byte) error {
	if c.greeted {
		return nil
	}
	c.greeted = true
	if err := c.update(wakuv1.DecodeStatus(c.conn.Version, body)); err != nil {
		return err
	}
	var interest wakuv1.Interest
	if c.config.Deliver != nil {
		if interest.Topics = c.config.Topics; interest.IsEmpty() {
			interest = wakuv1.Everything()
		}
	}
	status := wakuv1.Status{PoW: new(0.0), Interest: &interest, Light: new(true), Confirmations: new(false)}
	// The pong shows that the node has read the Status. A failure ends Run.
	_, _ = c.conn.Write(wakuv1.StatusCode, status.Encode(c.conn.Version)), c.conn.Ping()
	return nil
}

func (c *Client) update(status wakuv1.Status, err error) error {
	if status.PoW != nil {
		c.minPoW.Store(math.Float64bits(*status.PoW))
	}
	if status.Confirmations != nil {
		c.confirms.Store(*status.Confirmations)
	}
	return err
}

func (c *Client) takeLive(body []byte) error {
	envelopes, err := wakuv1.Unpack(body)
	for _, envelope := range envelopes {
		if _, refused := check(envelope, time.Now().Unix(), 0); !refused {
			c.deliver(envelope)
		}
	}
	return err
}

func (c *Client) takeHistory(body []byte) error {
	envelopes, err := wakuv1.Unpack(body)
	if err != nil {
		return err
	}
	for _, envelope := range envelopes {
		c.deliver(envelope)
	}
	return c.pager.collect(envelopes)
}

func (c *Client) deliver(envelope wakuv1.Received) {
	if c.config.Deliver != nil && c.topics.admits(envelope.Topic) {
		c.config.Deliver(Envelope(envelope.Envelope))
	}
}
