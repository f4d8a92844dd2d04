package mail

import (
	"cmp"
	"crypto/ecdsa"
	"errors"
	"log/slog"
	"math"
	"net"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// Config configures a Server. Only Address is required.
type Config struct {
	// Address is the HOST:PORT to listen on. Port 0 picks a free one.
	Address string
	// TrustedProxies may name their clients by the PROXY protocol.
	TrustedProxies transport.Proxies
	// PrivateKey is the server's secp256k1 key, 32 bytes. Its URL depends on it.
	// Nil means a new one.
	PrivateKey []byte
	// Key is the symmetric key, 32 bytes, with which requests for history must be
	// encrypted. Nil means that anyone may ask: unencrypted, or with the password
	// that Status publishes.
	Key []byte
	// AllowUnencrypted lets anyone ask even though Key is set.
	AllowUnencrypted bool
	// Topics are the topics to archive. Others are only forwarded. None means all.
	Topics []Topic
	// MinPoW is the least proof of work that an envelope needs. Zero means
	// 0.000002, as on Status nodes, and a negative number means none.
	MinPoW float64

	// MaxPeers bounds the connected peers. Zero means 500.
	MaxPeers int
	// MaxPeersPerAddress bounds the peers at one IPv4 address or IPv6 /56. Zero
	// means 64.
	MaxPeersPerAddress int
	// RequestRate is how many of one peer's requests are answered in a second.
	// Further ones wait their turn. The peers at one address get eight times as
	// many between them. Zero means 50.
	RequestRate float64
	// NoRateLimit lifts RequestRate, MaxPeersPerAddress, each address's quota and the
	// pacing of what a peer sends.
	NoRateLimit bool

	// Bridge copies envelopes to Waku v2, and messages whose content topic is
	// /waku/1/TOPIC/ENCODING to Waku v1 (15/WAKU2-BRIDGE).
	Bridge bool
	// BridgePubsubTopic is where envelopes appear in Waku v2. Empty means
	// messages.DefaultPubsubTopic.
	BridgePubsubTopic string

	// Logger takes the server's logs. Nil means none.
	Logger *slog.Logger
	// Registerer takes the server's metrics, until Close. Nil means none.
	Registerer prometheus.Registerer

	// Tests shorten these.
	handshakeTimeout, peerTimeout time.Duration
}

const (
	// defaultPeerTimeout bounds a peer's silence, and each 16 KiB of a packet.
	defaultPeerTimeout = 30 * time.Second
	// statusPassword is built into every Status client, so it is no secret.
	statusPassword = "status-offline-inbox"
)

// Validate returns the error that Listen would before it opens its port.
func (c Config) Validate() error {
	_, err := c.withDefaults()
	if err == nil {
		_, err = c.access()
	}
	return err
}

// URL returns the enode URL that a server with this Address and PrivateKey will have.
func (c Config) URL() (string, error) {
	address, err := net.ResolveTCPAddr("tcp", c.Address)
	if err != nil {
		return "", err
	}
	key, err := identity(c.PrivateKey)
	if err != nil {
		return "", err
	}
	return enodeURL(key, address), nil
}

func enodeURL(key *ecdsa.PrivateKey, address *net.TCPAddr) string {
	ip := address.IP
	if ip == nil || ip.IsUnspecified() {
		ip = net.IPv4(127, 0, 0, 1)
	}
	return devp2p.IDOf(&key.PublicKey).URL(net.JoinHostPort(ip.String(), strconv.Itoa(address.Port)))
}

func (c Config) withDefaults() (Config, error) {
	switch {
	case c.Address == "":
		return c, errors.New("no address to listen on")
	case c.MaxPeers < 0 || c.MaxPeersPerAddress < 0:
		return c, errors.New("a limit on peers is negative")
	case c.RequestRate < 0 || math.IsNaN(c.RequestRate):
		return c, errors.New("the request rate is not a positive number")
	case math.IsNaN(c.MinPoW) || math.IsInf(c.MinPoW, 0):
		return c, errors.New("the least proof of work is not a finite number")
	}
	c.MinPoW = max(0, cmp.Or(c.MinPoW, 0.000002))
	c.MaxPeers = cmp.Or(c.MaxPeers, 500)
	c.MaxPeersPerAddress = cmp.Or(c.MaxPeersPerAddress, 64)
	if c.NoRateLimit {
		c.MaxPeersPerAddress = math.MaxInt
	}
	c.RequestRate = cmp.Or(c.RequestRate, 50)
	c.BridgePubsubTopic = cmp.Or(c.BridgePubsubTopic, messages.DefaultPubsubTopic)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.handshakeTimeout = cmp.Or(c.handshakeTimeout, 10*time.Second)
	c.peerTimeout = cmp.Or(c.peerTimeout, defaultPeerTimeout)
	return c, nil
}

func (c Config) access() (access wakuv1.Access, err error) {
	key := c.Key
	if key == nil {
		key = KeyFromPassword(statusPassword)
	}
	access.Public = c.Key == nil || c.AllowUnencrypted
	if access.Key, err = symmetricKey(key); err != nil {
		return access, err
	}
	access.Identity, err = identity(c.PrivateKey)
	return access, err
}

func newEndpoint(key *ecdsa.PrivateKey, timeout time.Duration) devp2p.Endpoint {
	return devp2p.Endpoint{Key: key, Agent: "wakurouter", Capability: wakuv1.Capability, Versions: []uint{0, 1}, Timeout: timeout}
}
