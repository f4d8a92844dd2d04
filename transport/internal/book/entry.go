package book

import (
	"net/netip"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// Kind is a way in which records come, as a word for metrics.
type Kind string

// The kinds of source.
const (
	Discv5       Kind = "discv5"
	DNS          Kind = "dns"
	PeerExchange Kind = "peer_exchange"
	// Configured records are the operator's own.
	Configured Kind = "configured"
	// Remembered records are from the last run.
	Remembered Kind = "remembered"
)

// Source is who told of a record.
type Source struct {
	Kind Kind
	// Name tells those of a kind apart, such as the domains of trees. Each has its own share of the book.
	Name  string
	Reach Reach
}

// At returns the source that a peer is, by the address at which the node reached it. The
// address of an inbound connection will not do: behind a proxy, that is always loopback.
func At(kind Kind, ip netip.Addr) Source {
	name := plain(ip).String()
	if network := NetworkOf(ip); network.IsValid() {
		name = network.String()
	}
	return Source{Kind: kind, Name: name, Reach: ReachOf(ip)}
}

// Entry is a record, and what is known about it.
type Entry struct {
	Record *enr.Record
	// Source first told of this record. Its Reach is that of all who have.
	Source Source

	// told is when a source last named the record, and answered when its node last answered ours.
	told, answered time.Time
	network        netip.Prefix
}

// Addresses returns those of the record that its source may name.
func (e Entry) Addresses() []ma.Multiaddr {
	return slices.DeleteFunc(e.Record.Addresses(), func(a ma.Multiaddr) bool { return !e.Source.Reach.MayAllow(a) })
}

// UDP returns where the node speaks discv5, if its source may name that.
func (e Entry) UDP() (netip.AddrPort, bool) {
	udp, has := e.Record.UDP()
	return udp, has && e.Source.Reach.Allows(udp.Addr())
}

// IsLive reports whether the node has answered within LiveFor.
func (e Entry) IsLive() bool { return !e.answered.IsZero() && time.Since(e.answered) < LiveFor }

// locate returns the network of the first IP address, and whether there is any address at all.
func (e Entry) locate() (network netip.Prefix, found bool) {
	addresses := e.Addresses()
	for _, address := range addresses {
		if ip := IPOf(address); ip.IsValid() {
			return NetworkOf(ip), true
		}
	}
	if udp, has := e.UDP(); has {
		return NetworkOf(udp.Addr()), true
	}
	return network, len(addresses) > 0
}

func (e Entry) lastHeard() time.Time {
	if e.answered.After(e.told) {
		return e.answered
	}
	return e.told
}

// isWorseThan orders entries for eviction.
func (e Entry) isWorseThan(other *Entry) bool {
	if live := e.IsLive(); live != other.IsLive() {
		return !live
	}
	return e.lastHeard().Before(other.lastHeard())
}

// share is what a source's entries have in common.
type share struct {
	kind Kind
	name string
}

func (e Entry) share() share { return share{e.Source.Kind, e.Source.Name} }
