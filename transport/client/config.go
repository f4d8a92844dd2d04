package client

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

// Config says how to talk to a node. The zero value suits most programs.
type Config struct {
	// OnMessage is given each message that arrives. Calls do not overlap, and
	// while one lasts the node's pushes wait. It must not call Close. Nil
	// discards the messages.
	OnMessage func(*messages.Entry)
	// Identity is the key by which a node knows this peer. Nil means a new one
	// for each Conn, and for each node of a Client.
	Identity crypto.PrivKey
	// Proxy is a SOCKS5 proxy, as socks5://[user:password@]host:port. It makes
	// every connection and looks up every name. Empty means none.
	Proxy string
	// NameServer is the IP or IP:PORT at which enrtree:// URLs are looked up, and by way of the
	// Proxy if there is one. Empty means the system's resolver, and with a Proxy no trees.
	NameServer string
	// CheckAddress is given each IP address before it is connected to, and refuses it with an error.
	// With a Proxy it is not called. Nil takes all.
	CheckAddress func(netip.Addr) error
	// WrapSocket is given each socket before anything is said to the node, and returns what
	// to use in its place: to count bytes, or to play a bad link. Nil leaves it as it is.
	WrapSocket func(net.Conn) net.Conn
	// TLS is for secure WebSocket; its RootCAs can hold a private authority.
	// Nil trusts the system's authorities.
	TLS *tls.Config
	// Timeout bounds a dial, and the time in which a request and its answer move
	// less than 16 KiB. Zero means 30 seconds.
	Timeout time.Duration
	// MaxMessageSize bounds the encoded messages that are published. Zero leaves it
	// to the node, up to messages.LargestMessageSize, which is always received.
	MaxMessageSize int
	// ShardCount is the number of shards over which autosharding spreads content
	// topics. Zero infers it from the shards that the node serves.
	ShardCount uint16
	// Muxer is the stream multiplexer. Empty offers yamux, then mplex.
	Muxer Muxer
	// Filter is the generation of the filter protocol. Empty means the newest
	// that the node speaks.
	Filter Filter
	// Store is the dialect of history queries. Empty means the newest that the
	// node speaks.
	Store Store
	// MaxPages is the most pages of one query that are followed. Zero means a million.
	MaxPages int
	// Agent is the name given to a node that asks. Empty means "wakurouter", to
	// which a wakurouter node sends all pushes on one stream, in order; or
	// "light-peer" with OnePushPerStream.
	Agent string
	// OnePushPerStream closes each push stream after its first frame, as go-waku
	// does. Pushes then arrive in no fixed order.
	OnePushPerStream bool
	// Logger hears of failovers, of gaps that could not be filled, of pushes that could
	// not be read, of bad rows in history, and of messages that a node took and did not
	// store. Nil means none.
	Logger *slog.Logger

	// The rest applies to a Client, and not to a Conn.

	// DNSDiscovery are enrtree:// URLs of further nodes, which are used only while all that
	// were given fail. None means no such nodes.
	DNSDiscovery []string
	// PeerExchange asks each node for further nodes, to use in the same way.
	PeerExchange bool
	// PingInterval is how often the node that pushes is checked. Zero means 20 seconds.
	PingInterval time.Duration
	// FillInterval is how often each node's history is searched for messages
	// that were not pushed. Zero means 30 seconds, and a negative value never.
	FillInterval time.Duration
	// FillOverlap is how far each search reaches back before the previous one,
	// for messages that were stored later than their timestamp. Zero means a minute.
	FillOverlap time.Duration
	// Remember is how many messages are remembered, so that none is delivered
	// twice. One with a meta field counts as two. Gaps are filled no further back
	// than they reach. Zero means 100,000.
	Remember int
}

// Muxer names a stream multiplexer.
type Muxer string

// The stream multiplexers.
const (
	Yamux Muxer = "yamux"
	Mplex Muxer = "mplex"
)

// Filter names a generation of the filter protocol.
type Filter string

// The generations of the filter protocol.
const (
	// FilterV2 is filter-subscribe with filter-push.
	FilterV2 Filter = "v2"
	// FilterBeta1 is /vac/waku/filter/2.0.0-beta1.
	FilterBeta1 Filter = "beta1"
)

const defaultTimeout = 30 * time.Second

func (c Config) check() error {
	switch {
	case c.Muxer != "" && c.Muxer != Yamux && c.Muxer != Mplex:
		return fmt.Errorf("muxer %q is unknown: use %s or %s", c.Muxer, Yamux, Mplex)
	case c.Filter != "" && c.Filter != FilterV2 && c.Filter != FilterBeta1:
		return fmt.Errorf("filter generation %q is unknown: use %s or %s", c.Filter, FilterV2, FilterBeta1)
	case min(c.Timeout, c.PingInterval, c.FillOverlap) < 0 || min(c.MaxPages, c.Remember) < 0:
		return errors.New("none of Timeout, PingInterval, FillOverlap, MaxPages and Remember may be negative")
	case c.MaxMessageSize < 0 || c.MaxMessageSize > messages.LargestMessageSize:
		return fmt.Errorf("the limit on a message's size is at most %d bytes, and cannot be %d", messages.LargestMessageSize, c.MaxMessageSize)
	}
	_, err := enrtree.ParseNameServer(c.NameServer)
	return cmp.Or(err, c.Store.check())
}

func (c Config) timeout() time.Duration { return cmp.Or(c.Timeout, defaultTimeout) }

func (c Config) logger() *slog.Logger { return cmp.Or(c.Logger, slog.New(slog.DiscardHandler)) }

func (c Config) validate(pubsubTopic string, message *messages.WakuMessage) error {
	return messages.Cluster{MaxMessageSize: cmp.Or(c.MaxMessageSize, messages.LargestMessageSize)}.Validate(pubsubTopic, message)
}

func (c Config) agent() string {
	if c.OnePushPerStream {
		return cmp.Or(c.Agent, "light-peer")
	}
	return cmp.Or(c.Agent, "wakurouter")
}

func (c Config) identity() (crypto.PrivKey, error) {
	if c.Identity != nil {
		return c.Identity, nil
	}
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	return key, err
}
