package serve

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// tcpPort is one that a setting takes.
type tcpPort struct {
	setting string
	netip.AddrPort
	// bothFamilies is for Go's own servers, which take IPv4 and IPv6 when they take every address.
	bothFamilies bool
}

func (p tcpPort) covers(other tcpPort) bool {
	return p.Port() == other.Port() &&
		(p.Addr() == other.Addr() || p.Addr().IsUnspecified() && (p.bothFamilies || p.Addr().Is4() == other.Addr().Is4()))
}

// portConflict finds two settings that take one port. It passes over host names, which only a start resolves.
func (s *Settings) portConflict() error {
	var ports []tcpPort
	take := func(setting, hostPort string, bothFamilies bool) {
		if host, port, _ := net.SplitHostPort(hostPort); host == "" {
			hostPort = "0.0.0.0:" + port
		}
		if parsed, err := netip.ParseAddrPort(hostPort); err == nil && parsed.Port() != 0 {
			ports = append(ports, tcpPort{setting, parsed, bothFamilies})
		}
	}
	for _, listen := range s.listenAddresses() {
		setting := "listen " + string(listen)
		if !slices.Contains(s.Network.Listen, listen) {
			setting = "acme-domain"
		}
		if network, hostPort, err := manet.DialArgs(ma.StringCast(string(listen))); err == nil && strings.HasPrefix(network, "tcp") {
			take(setting, hostPort, false)
		}
	}
	take("http", string(s.HTTP.Address), true)
	take("mail-listen", string(s.Mail.Listen), true)
	for i, one := range ports {
		for _, other := range ports[:i] {
			if one.covers(other) || other.covers(one) {
				return fmt.Errorf("%s and %s both take TCP port %d: give each its own", other.setting, one.setting, one.Port())
			}
		}
	}
	return nil
}
