package book

import (
	"net/netip"
	"slices"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// Reach says which addresses, besides public ones, may be dialled on somebody's word.
type Reach uint8

// The zero Reach allows only public addresses.
const (
	Private Reach = 1 << iota
	LinkLocal
	Loopback
	// Anywhere is for what the operator says.
	Anywhere = Private | LinkLocal | Loopback

	// nowhere is what an address needs that is no one host's. Nobody has it.
	nowhere Reach = 1 << 7
)

var (
	// alsoPrivate are not routed on the internet, although netip does not call them private.
	alsoPrivate = prefixes("100.64.0.0/10", "192.0.0.0/24", "198.18.0.0/15", "fec0::/10", "64:ff9b:1::/48")
	// reserved are no host's. Some systems take them for this machine.
	reserved = prefixes("0.0.0.0/8", "240.0.0.0/4", "::/96")
	// carriesIPv4 has the ranges that a gateway turns into IPv4: NAT64 and 6to4. The value is where that address begins.
	carriesIPv4 = map[netip.Prefix]int{netip.MustParsePrefix("64:ff9b::/96"): 12, netip.MustParsePrefix("2002::/16"): 2}
)

// ReachOf returns how far the word of somebody at an address goes. Whoever is on this
// machine is in its private networks too.
func ReachOf(ip netip.Addr) Reach {
	needed := needs(ip)
	if needed == Loopback {
		return Loopback | Private
	}
	return needed & Anywhere
}

// Allows reports whether an address may be dialled.
func (r Reach) Allows(ip netip.Addr) bool { return needs(ip)&^(r&Anywhere) == 0 }

// MayAllow is Allows for a multiaddr. A name passes, and must be judged again once it is resolved.
func (r Reach) MayAllow(address ma.Multiaddr) bool {
	ip := IPOf(address)
	return !ip.IsValid() || r.Allows(ip)
}

// PassingOn returns the reach that a peer lends to a record in its peer exchange. A record with a
// public IP address gets none: any stranger may have signed it, and put a private address beside that.
func (r Reach) PassingOn(record *enr.Record) Reach {
	udp, _ := record.UDP()
	if IsPublic(udp.Addr()) || slices.ContainsFunc(record.Addresses(), func(a ma.Multiaddr) bool { return IsPublic(IPOf(a)) }) {
		return 0
	}
	return r
}

// IsPublic reports whether anyone's word will do for an address.
func IsPublic(ip netip.Addr) bool { return needs(ip) == 0 }

func needs(ip netip.Addr) Reach {
	switch ip = plain(ip); {
	case ip.IsLoopback():
		return Loopback
	case !ip.IsValid() || ip.IsMulticast() || within(reserved, ip):
		return nowhere
	case ip.IsLinkLocalUnicast():
		return LinkLocal
	case ip.IsPrivate() || within(alsoPrivate, ip):
		return Private
	}
	return 0
}

// plain returns the IPv4 address that an IPv6 address stands for, if it does.
func plain(ip netip.Addr) netip.Addr {
	ip = ip.WithZone("").Unmap()
	for carrier, at := range carriesIPv4 {
		if carrier.Contains(ip) {
			return netip.AddrFrom4([4]byte(ip.AsSlice()[at:]))
		}
	}
	return ip
}

// NetworkOf returns the addresses that one party easily has all of: an IPv4 /24, or an IPv6 /32.
// It is the zero value unless the address is public, since all of a private fleet may be in one network.
func NetworkOf(ip netip.Addr) (network netip.Prefix) {
	switch ip = plain(ip); {
	case !IsPublic(ip):
	case ip.Is4():
		network, _ = ip.Prefix(24) // the lengths are valid
	default:
		network, _ = ip.Prefix(32)
	}
	return network
}

// IPOf returns the IP address that a multiaddr begins with, or the zero value.
func IPOf(address ma.Multiaddr) (ip netip.Addr) {
	if len(address) > 0 && address[0].Code() == ma.P_IP6ZONE {
		address = address[1:]
	}
	if len(address) > 0 && (address[0].Code() == ma.P_IP4 || address[0].Code() == ma.P_IP6) {
		ip, _ = netip.AddrFromSlice(address[0].RawValue())
	}
	return ip
}

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func within(ranges []netip.Prefix, ip netip.Addr) bool {
	for _, r := range ranges {
		if r.Contains(ip) {
			return true
		}
	}
	return false
}
