// Package light holds the commands that act as a light peer: subscribe, publish
// and history.
package light

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Connection holds the flags that say how to reach the nodes.
type Connection struct {
	Node           []string       `env:"WAKUROUTER_NODE" placeholder:"ADDRESS" help:"A node's multiaddr as serve prints it, its enr: record, or an enrtree:// URL of nodes. Repeat it for more nodes. Default: the node of --data-dir."`
	DNSDiscovery   []string       `name:"dns-discovery" placeholder:"URL" help:"An enrtree:// URL of further nodes, to use while the others fail. Repeatable."`
	PeerExchange   bool           `help:"Ask each node for further nodes, to use while the others fail."`
	NameServer     string         `env:"WAKUROUTER_NAME_SERVER" placeholder:"IP[:PORT]" help:"Where enrtree:// URLs are looked up, through --proxy if that is set. Default: the system's resolver."`
	DataDir        textfile.Path  `env:"WAKUROUTER_DATA_DIR" default:"./wakurouter-data" placeholder:"DIR" help:"Where a local node keeps its data."`
	Proxy          proxyURL       `env:"WAKUROUTER_PROXY" placeholder:"URL" help:"Connect and look up names only through this proxy, such as Tor's socks5://127.0.0.1:9050."`
	KeyFile        textfile.Path  `placeholder:"FILE" help:"Be known by the secp256k1 key in this file, as 64 hex digits. Default: a new identity for each run."`
	CAFile         textfile.Path  `name:"ca-file" placeholder:"FILE" help:"For secure WebSocket, trust the authorities in this PEM file and no others."`
	ShardCount     uint16         `placeholder:"N" help:"The number of shards in the cluster. Default: inferred from the node."`
	RequestTimeout units.Duration `default:"15s" placeholder:"DURATION" help:"How long a node has to connect, and how long a request may stall."`

	serve.NodeFile
}

// proxyURL refuses to be empty, which an unset shell variable would make it, and
// which would then connect directly.
type proxyURL string

func (p *proxyURL) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return errors.New("it is empty: name a proxy, or leave it out to connect directly")
	}
	*p = proxyURL(text)
	return nil
}

// newClient completes the config from the flags.
func (c *Connection) newClient(config client.Config) (*client.Client, error) {
	nodes := c.Node
	if len(nodes)+len(c.DNSDiscovery) == 0 {
		local, err := LocalNode(string(c.DataDir))
		if err != nil {
			return nil, err
		}
		nodes = []string{local}
	}
	if slices.ContainsFunc(nodes, isEnode) {
		return nil, errors.New("an enode:// address is a Waku v1 mailserver: only history can use it, and not together with a multiaddr")
	}
	key, err := c.key()
	if err != nil {
		return nil, err
	}
	if key != nil {
		if config.Identity, err = crypto.UnmarshalSecp256k1PrivateKey(key); err != nil {
			return nil, fmt.Errorf("--key-file: %w", err)
		}
	}
	if config.TLS, err = Trusting(c.CAFile); err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	config.Proxy, config.ShardCount, config.Timeout = string(c.Proxy), c.ShardCount, c.RequestTimeout.Std()
	config.DNSDiscovery, config.PeerExchange, config.NameServer = c.DNSDiscovery, c.PeerExchange, c.NameServer
	return client.New(nodes, config)
}

func (c *Connection) key() ([]byte, error) {
	text, err := textfile.Secret("--key", "", c.KeyFile)
	if err != nil || text == "" {
		return nil, err
	}
	key, err := decodeHex(text)
	if err != nil || len(key) != 32 || slices.Max(key) == 0 {
		return nil, fmt.Errorf("--key-file: %s does not hold a key of 64 hex digits", c.KeyFile)
	}
	return key, nil
}

// Passphrase reads a token or a password, and warns on stderr of quotes around it.
func Passphrase(name, value string, file textfile.Path) (string, error) {
	for _, caution := range textfile.QuoteCautions(name, value, file) {
		fmt.Fprintln(os.Stderr, "wakurouter:", caution)
	}
	return textfile.Passphrase(name, value, file)
}

// Trusting trusts the authorities in a PEM file. With no file it returns nil, for the system's.
func Trusting(caFile textfile.Path) (*tls.Config, error) {
	if caFile == "" {
		return nil, nil
	}
	text, err := textfile.Read(string(caFile))
	if err != nil {
		return nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: authorities}, nil
}

func decodeHex(text string) ([]byte, error) {
	return hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0x"))
}

var errTimeUp = errors.New("--timeout ran out")

// within bounds a whole command. Zero means no bound.
func within(ctx context.Context, timeout units.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, timeout.Std(), fmt.Errorf("%w after %v", errTimeUp, timeout))
}
