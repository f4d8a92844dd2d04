package messages

import "net/netip"

// Doorkeeper holds an operator's bans for every transport of a node. transport.DoorkeeperOf
// returns it. A peer's name is empty, and an address invalid, where it is not known.
type Doorkeeper interface {
	// IsBanned reports whether a ban covers the peer or the address.
	IsBanned(peer string, address netip.Addr) bool
	// Refuses is IsBanned for someone at the door, whom the caller then turns away. It counts
	// that under the door's name.
	Refuses(door, peer string, address netip.Addr) bool
	// Attend has sweep called for each ban and each order to disconnect, until leave is. So that none
	// slips through, list a connection where sweep will find it before asking Refuses about it.
	Attend(sweep Sweep) (leave func())
}

// Sweep asks isMeant once about each connection of a transport, and closes those for which it
// is true. It does not block.
type Sweep func(reason CloseReason, isMeant func(peer string, address netip.Addr) bool)
