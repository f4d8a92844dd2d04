package serve

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/wakurouter/wakurouter/transport"
)

// proxyRange is where a trusted proxy is: one IP address, or a range of them.
type proxyRange struct{ netip.Prefix }

func (p *proxyRange) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	prefix, err := netip.ParsePrefix(text)
	if address, notOne := netip.ParseAddr(strings.Trim(text, "[]")); notOne == nil {
		prefix, err = address.Prefix(address.BitLen())
	}
	if err != nil {
		return fmt.Errorf("%.80q is not an IP address or a range, such as 127.0.0.1 or 10.0.0.0/24", text)
	}
	if mappedBits := 96; prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	if prefix.Bits() == 0 {
		return fmt.Errorf("%s would let every client choose its own address: name the proxy's", text)
	}
	p.Prefix = prefix.Masked()
	return nil
}

func (n networkSettings) proxies() transport.Proxies {
	var ranges []netip.Prefix
	for _, r := range n.TrustedProxy {
		ranges = append(ranges, r.Prefix)
	}
	return transport.TrustProxies(ranges...)
}

// watchProxies puts in health what the servers beside the node see of proxies.
func (p *process) watchProxies() error {
	if p.http != nil {
		p.node.Watch(p.http.Warnings)
	}
	if p.mail != nil {
		p.node.Watch(p.mail.Warnings)
	}
	return nil
}
