package limit

import (
	"net/netip"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// NetworkAt is NetworkOf for a connection's remote end. One without an IP address gives the zero Prefix.
func NetworkAt(remote ma.Multiaddr) netip.Prefix { return NetworkOf(AddressAt(remote)) }

// AddressAt returns the IP address of a connection's remote end. It is invalid if there is none.
func AddressAt(remote ma.Multiaddr) netip.Addr {
	ip, _ := manet.ToIP(remote) // an error gives none
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap()
}
