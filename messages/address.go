package messages

import "net/netip"

// NetworkOf returns what counts as one address: an IPv4 address, or the IPv6 /56
// that a household has. An invalid address gives the zero Prefix.
func NetworkOf(address netip.Addr) netip.Prefix {
	address = address.Unmap()
	network, _ := address.Prefix(min(address.BitLen(), 56)) // the length is always valid
	return network
}
