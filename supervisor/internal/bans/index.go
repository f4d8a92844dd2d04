package bans

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/transport"
)

// index finds the ban on a connection in a few lookups, however many there are. It is immutable.
type index struct {
	all         map[transport.Target]*ban
	byOtherName map[string]*ban
	// lengths are those of the ranges, in bits.
	lengths []int
	// firstEnd is zero if no ban has an end.
	firstEnd time.Time
}

func newIndex(all map[transport.Target]*ban) *index {
	x := &index{all: all, byOtherName: map[string]*ban{}}
	for target, b := range all {
		if !target.Range.IsValid() {
			x.byOtherName[b.otherName] = b
		} else if !slices.Contains(x.lengths, target.Range.Bits()) {
			x.lengths = append(x.lengths, target.Range.Bits())
		}
		if !b.until.IsZero() && (x.firstEnd.IsZero() || b.until.Before(x.firstEnd)) {
			x.firstEnd = b.until
		}
	}
	slices.Sort(x.lengths)
	return x
}

// current returns a copy of the bans that are not over.
func (x *index) current() map[transport.Target]*ban {
	all := maps.Clone(x.all)
	maps.DeleteFunc(all, func(_ transport.Target, b *ban) bool { return b.isOver() })
	return all
}

// find returns the ban on a peer, or else the widest on its address, or nil.
func (x *index) find(peer string, address netip.Addr) *ban {
	holds := func(b *ban) bool { return b != nil && !b.isOver() }
	for _, b := range [...]*ban{x.all[transport.Target{Peer: peer}], x.byOtherName[peer]} {
		if holds(b) {
			return b
		}
	}
	for _, length := range x.lengths {
		addresses, _ := address.Unmap().Prefix(length) // one too long for IPv4 gives none, on which there is no ban
		if b := x.all[transport.Target{Range: addresses}]; holds(b) {
			return b
		}
	}
	return nil
}
