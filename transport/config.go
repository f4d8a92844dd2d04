package transport

import (
	"cmp"
	"crypto/tls"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/push"
)

// Config is how a node meets the libp2p network. With no Listen, Peers or Host
// it has no network at all.
type Config struct {
	// Listen are multiaddrs ending in /tcp/PORT, /ws or /wss. Port 0 picks a free one.
	Listen []string
	// Announce are the multiaddrs that peers are told, behind a proxy or NAT.
	// None means those listened on.
	Announce []string
	// Domain is the name on the certificate. Unless Announce is set, peers are told each /wss
	// address under that name. Empty means under its IP address.
	Domain string
	// TrustedProxies may name their clients: by the PROXY protocol on any address, and by
	// X-Forwarded-For on a /ws one. It has no effect on a Host of the caller's.
	TrustedProxies Proxies
	// Peers are the multiaddrs of relay peers, with /p2p/ID. They are redialled for ever.
	// A record, enr:…, stands for its node, and an enrtree:// URL for all that it lists.
	Peers []string
	// ProtectedShards take only signed messages.
	ProtectedShards []ProtectedShard
	// Validators judge what relay peers bring, and all that the node would put on relay.
	Validators []messages.Validator
	// EntryNodes are multiaddrs, with /p2p/ID, of nodes to start discovery from. Unlike
	// Peers they earn no trust, and are replaced when they fail.
	EntryNodes []string
	// Discv5 finds peers, and lets them find the node.
	Discv5 Discv5
	// DNSDiscovery are the enrtree:// URLs of trees in which to find peers.
	DNSDiscovery []string
	// NameServer is the IP or IP:PORT at which every tree is looked up. Only a private one
	// may lead to private addresses. Empty means the system's resolver, which counts as public.
	NameServer string
	// DNSInterval is how often a tree is read again. Zero means DefaultDNSInterval.
	DNSInterval time.Duration
	// AskForPeers finds peers by peer exchange, which any other discovery does too.
	AskForPeers bool
	// NoPeerExchange neither answers nor asks.
	NoPeerExchange bool
	// ShardPeers is how many of the peers that discovery finds are dialled for each shard.
	// Zero means DefaultShardPeers.
	ShardPeers int
	// TLS has the certificate for /wss addresses.
	TLS *tls.Config
	// Identity is the node's key. Nil means the one in the data directory or,
	// without that, a new one.
	Identity crypto.PrivKey

	// Host is a host of the caller's to serve on, which the node does not close.
	// Listen, Announce, Domain, TLS, Identity and the limits on connections are then the
	// host's own affair, and the node warns if it takes fewer than MaxConnections.
	// Without HostOptions browsers cannot connect, and pushes cost several times the CPU.
	Host host.Host

	// MaxConnections bounds inbound connections, relay peers aside. Zero means
	// DefaultMaxConnections. The limit on open files lowers it.
	MaxConnections int
	// MaxConnectionsPerAddress bounds those from one IPv4 address or IPv6 /56,
	// loopback aside. Zero means DefaultMaxConnectionsPerAddress.
	MaxConnectionsPerAddress int
	// PushTimeout is how long a subscriber may take nothing before it is cut off.
	// Zero means DefaultPushTimeout.
	PushTimeout time.Duration
	// PushProfiles say how to push to the clients whose agent string begins with a key,
	// in any case. The longest key wins, and any overrides what the node knows itself.
	PushProfiles map[string]PushProfile
	// Rates bound each peer's requests.
	Rates Rates
	// NoRateLimit lifts Rates, MaxConnectionsPerAddress and each address's quota, for load tests.
	NoRateLimit bool
}

// The limits that apply unless others are set.
const (
	DefaultMaxConnections           = 50_000
	DefaultMaxConnectionsPerAddress = 2000
	DefaultPushTimeout              = 20 * time.Second
)

// PushProfile is a way to send a client its pushes.
type PushProfile string

// The push profiles, fastest first.
const (
	// PushKept sends all pushes on one stream, which the client must read in a loop.
	PushKept PushProfile = push.Kept
	// PushStreams opens a stream for each push, a few at a time.
	PushStreams PushProfile = push.Streams
	// PushPaced is PushStreams at the rate that go-waku accepts.
	PushPaced PushProfile = push.Paced
)

// Validate returns an error unless p is one of the profiles.
func (p PushProfile) Validate() error { return push.CheckProfile(string(p)) }

// Rates has a Rate for each family of protocols. A zero Rate means the one in DefaultRates.
type Rates struct {
	Filter, Lightpush, Store, Metadata, Relay, PeerExchange Rate
}

// Rate allows Count requests at once, and as many again in each period of Per.
type Rate struct {
	Count int
	Per   time.Duration
}

// DefaultRates returns the rates that apply unless others are set.
func DefaultRates() Rates {
	const period = 10 * time.Second
	return Rates{
		Filter:       Rate{1000, period},
		Lightpush:    Rate{5000, period},
		Store:        Rate{1000, period},
		Metadata:     Rate{100, period},
		Relay:        Rate{200_000, period},
		PeerExchange: Rate{50, period},
	}
}

func (c Config) orDefaults() Config {
	c.MaxConnectionsPerAddress = cmp.Or(c.MaxConnectionsPerAddress, DefaultMaxConnectionsPerAddress)
	c.PushTimeout = cmp.Or(c.PushTimeout, DefaultPushTimeout)
	d := DefaultRates()
	c.Rates = Rates{
		Filter:       cmp.Or(c.Rates.Filter, d.Filter),
		Lightpush:    cmp.Or(c.Rates.Lightpush, d.Lightpush),
		Store:        cmp.Or(c.Rates.Store, d.Store),
		Metadata:     cmp.Or(c.Rates.Metadata, d.Metadata),
		Relay:        cmp.Or(c.Rates.Relay, d.Relay),
		PeerExchange: cmp.Or(c.Rates.PeerExchange, d.PeerExchange),
	}
	return c
}
