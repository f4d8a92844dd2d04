package enr

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// lowestPortablePort is the first to take two bytes, which js-waku expects of tcp and udp.
const lowestPortablePort = 256

func (r *Record) readEndpoints(found values) error {
	ports := map[string]uint16{}
	for _, key := range []string{keyTCP, keyTCP6, keyUDP, keyUDP6} {
		content, present := found[key]
		port, fits := decodeNumber(content, 2)
		if !fits {
			return Refuse(Malformed, "the record's %s is not a port", key)
		}
		ports[key] = uint16(port)
		r.portable = r.portable && (!present || len(content) == 2)
	}
	ip4, _ := netip.AddrFromSlice(found[keyIP])
	ip6, _ := netip.AddrFromSlice(found[keyIP6])
	if found[keyIP] != nil && !ip4.Is4() || found[keyIP6] != nil && !ip6.Is6() {
		return Refuse(Malformed, "the record's IP address has the wrong length")
	}
	tcp4, tcp6 := endpoint(ip4, ports[keyTCP]), endpoint(ip6, cmp.Or(ports[keyTCP6], ports[keyTCP]))
	r.tcp = cmp.Or(tcp4, tcp6)
	r.udp = cmp.Or(endpoint(ip4, ports[keyUDP]), endpoint(ip6, cmp.Or(ports[keyUDP6], ports[keyUDP])))
	for _, tcp := range []netip.AddrPort{tcp4, tcp6} {
		if address, err := manet.FromNetAddr(net.TCPAddrFromAddrPort(tcp)); tcp.IsValid() && err == nil {
			r.addresses = append(r.addresses, address)
		}
	}
	return nil
}

// endpoint is the zero value unless one host can be reached there. An IPv4 address
// written as IPv6 is not taken, lest it slip past a rule about private ones.
func endpoint(ip netip.Addr, port uint16) netip.AddrPort {
	if !ip.IsValid() || ip.IsUnspecified() || ip.IsMulticast() || ip.Is4In6() || port == 0 {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip, port)
}

// readMultiaddrs refuses an entry that does not parse, since go-waku's reader would never
// return from a record that we passed on.
func (r *Record) readMultiaddrs(found values) error {
	for rest := found[keyMultiaddrs]; len(rest) > 0; {
		if len(rest) < 2 || int(binary.BigEndian.Uint16(rest)) > len(rest)-2 {
			return Refuse(Malformed, "the record's multiaddrs are cut short")
		}
		end := 2 + int(binary.BigEndian.Uint16(rest))
		address, err := ma.NewMultiaddrBytes(rest[2:end])
		if err != nil {
			return Refuse(Malformed, "one of the record's multiaddrs cannot be read")
		}
		if address, _ = peer.SplitAddr(address); dialable(address) && !slices.ContainsFunc(r.addresses, address.Equal) {
			r.addresses = append(r.addresses, address)
		}
		rest = rest[end:]
	}
	return nil
}

var (
	dialableProtocols = regexp.MustCompile(`^(ip4|ip6|dns|dns4|dns6) tcp( ws| wss| tls ws| tls sni ws)?$`)
	// plainAddress keeps what a stranger calls a host name out of logs and terminals.
	plainAddress = regexp.MustCompile(`^[\w/.:-]+$`)
)

func dialable(address ma.Multiaddr) bool {
	var names []string
	for _, protocol := range address.Protocols() {
		names = append(names, protocol.Name)
	}
	if !dialableProtocols.MatchString(strings.Join(names, " ")) || !plainAddress.MatchString(address.String()) {
		return false
	}
	if ip := ipOf(address); ip.IsValid() {
		return endpoint(ip, portOf(address)).IsValid()
	}
	return portOf(address) != 0
}

// ipOf is the zero value if a dialable address has a name.
func ipOf(address ma.Multiaddr) (ip netip.Addr) {
	if host := address[0]; host.Code() == ma.P_IP4 || host.Code() == ma.P_IP6 {
		ip, _ = netip.AddrFromSlice(host.RawValue())
	}
	return ip
}

func portOf(address ma.Multiaddr) uint16 { return binary.BigEndian.Uint16(address[1].RawValue()) }
