package transport

import (
	"cmp"
	"fmt"
	"regexp"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

// Validate returns the error that a start would, as far as the config alone decides. It opens nothing.
func (c Config) Validate() error {
	_, announceErr := c.announcer()
	_, listenErr := c.listenAddresses()
	_, serverErr := enrtree.ParseNameServer(c.NameServer)
	_, treeErr := parseTrees(c.DNSDiscovery)
	err := cmp.Or(c.Rates.check(), c.checkDiscovery(), c.Discv5.Validate(), CheckProtectedShards(c.ProtectedShards), announceErr, listenErr, serverErr, treeErr)
	for _, text := range c.Peers {
		err = cmp.Or(err, CheckPeer(text))
	}
	for _, text := range c.EntryNodes {
		if fault := CheckPeer(text); fault != nil {
			err = cmp.Or(err, fmt.Errorf("entry nodes: %w", fault))
		}
	}
	return err
}

// listenable matches the protocols of an address that the host's transports take.
var listenable = regexp.MustCompile(`^(/ip4|(/ip6zone)?/ip6|/dns[46]?)/tcp(/ws|/wss|/tls(/sni)?/ws)?$`)

func (c Config) listenAddresses() ([]ma.Multiaddr, error) {
	addresses, err := parseAddresses("listen address", c.Listen)
	for _, address := range addresses {
		protocols := ""
		for _, component := range address {
			protocols += "/" + component.Protocol().Name
		}
		switch {
		case !listenable.MatchString(protocols):
			return nil, fmt.Errorf("cannot listen on %s: only an IP address with /tcp/PORT, and then /ws or /wss, is supported", address)
		case isSecure(address) && c.TLS == nil:
			return nil, fmt.Errorf("cannot listen on %s: secure WebSocket needs a certificate and its key", address)
		}
	}
	return addresses, err
}
