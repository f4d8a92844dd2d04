package devp2p

import (
	"context"
	"crypto/ecdsa"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/p2p/rlpx"
	"github.com/ethereum/go-ethereum/rlp"
)

const (
	// baseVersion is the devp2p version from which packets are compressed.
	baseVersion  = 5
	maxHelloSize = 2048
)

// Endpoint is our side of a connection.
type Endpoint struct {
	Key   *ecdsa.PrivateKey
	Agent string
	// Capability is offered in each of Versions.
	Capability string
	Versions   []uint
	// Timeout bounds the peer's silence, and each limit.Step of a packet.
	Timeout time.Duration
}

type hello struct {
	Version      uint64
	Agent        string
	Capabilities []capability
	ListenPort   uint64
	ID           NodeID
	Rest         []rlp.RawValue `rlp:"tail"`
}

type capability struct {
	Name    string
	Version uint
	Rest    []rlp.RawValue `rlp:"tail"`
}

// Handshake secures a socket and agrees on the capability, for as long as ctx
// allows. The side that dialled passes the key that it expects. A failure
// closes the socket.
func (e Endpoint) Handshake(ctx context.Context, raw net.Conn, dialled *ecdsa.PublicKey) (*Conn, error) {
	c := &Conn{timeout: e.Timeout, socket: newSocket(raw, e.Timeout)}
	c.frames = rlpx.NewConn(c.socket, dialled)
	disarm := context.AfterFunc(ctx, func() { _ = raw.Close() })
	err := e.greet(c)
	if !disarm() {
		err = ctx.Err()
	}
	if err != nil {
		c.hangUp(err)
		return nil, err
	}
	c.socket.maxBuffer = 2 * MaxPacketSize
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	return c, nil
}

func (e Endpoint) greet(c *Conn) error {
	remote, err := c.frames.Handshake(e.Key)
	if err != nil {
		return fmt.Errorf("RLPx handshake: %w", err)
	}
	c.Remote = IDOf(remote)

	ours := hello{Version: baseVersion, Agent: e.Agent, ID: IDOf(&e.Key.PublicKey)}
	for _, version := range e.Versions {
		ours.Capabilities = append(ours.Capabilities, capability{Name: e.Capability, Version: version})
	}
	body, err := rlp.EncodeToBytes(&ours)
	if err != nil {
		return err
	}
	if err := c.write(helloCode, body); err != nil {
		return err
	}
	code, body, err := c.read()
	if err != nil {
		return err
	}
	theirs, err := decodeHello(code, body)
	if err != nil {
		return err
	}
	c.Agent, c.compressed = strings.ToValidUTF8(theirs.Agent, "?"), theirs.Version >= baseVersion
	if theirs.ID != c.Remote {
		return fmt.Errorf("%w: Hello names another key than the handshake", UnexpectedIdentity)
	}
	c.Version, err = e.negotiate(theirs.Capabilities)
	return err
}

func decodeHello(code uint64, body []byte) (theirs hello, err error) {
	if code != helloCode || len(body) > maxHelloSize {
		return theirs, fmt.Errorf("%w: the first packet is not a Hello of at most %d bytes", ProtocolError, maxHelloSize)
	}
	if err := rlp.DecodeBytes(body, &theirs); err != nil {
		return theirs, fmt.Errorf("%w: Hello: %w", ProtocolError, err)
	}
	return theirs, nil
}

func (e Endpoint) negotiate(offered []capability) (uint, error) {
	var shared []uint
	for _, offer := range offered {
		if offer.Name == e.Capability && slices.Contains(e.Versions, offer.Version) {
			shared = append(shared, offer.Version)
		}
	}
	if len(shared) == 0 {
		return 0, fmt.Errorf("%w: it does not speak %s in versions %v", UselessPeer, e.Capability, e.Versions)
	}
	return slices.Max(shared), nil
}
