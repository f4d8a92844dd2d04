package relay

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// Warnings names each named peer whose trouble has lasted or whose messages are rejected, and each
// address at which peers lose points for being too many.
func (r *Relay) Warnings() (warnings []*messages.Warning) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range r.config.Named {
		switch l := r.links[id]; {
		case l == nil:
		case l.reported != "" && l.trouble() != "":
			warnings = append(warnings, messages.Warnf("relay_peer_down", "messages cannot flow with relay peer %s: %s", id, l.trouble()))
		case l.score < publishThreshold:
			warnings = append(warnings, messages.Warnf("relay_peer_rejected",
				"relay peer %s sends messages that this node rejects: give both the same protected shards and RLN settings", id))
		}
	}
	crowds := map[netip.Prefix]int{}
	for _, l := range r.links {
		if l.crowd > crowdThreshold {
			crowds[l.publicAt] = l.crowd
		}
	}
	for _, address := range slices.SortedFunc(maps.Keys(crowds), netip.Prefix.Compare) {
		warnings = append(warnings, messages.Warnf("relay_address_crowded",
			"%d relay peers share the address %s, and are scored out for it: if they are yours, name one of them as a peer", crowds[address], address))
	}
	return warnings
}

// Limits tells how full the relay's limits are.
func (r *Relay) Limits() []*messages.Limit {
	r.mu.Lock()
	defer r.mu.Unlock()
	// A peer that is away gives its place up.
	present := r.countLinks(func(l *link) bool { return !l.named && (l.out != nil || l.in != nil) })
	return []*messages.Limit{
		{Name: "relay_peers", Used: int64(present), Max: maxUnnamed},
		{Name: "relay_backlog_bytes", Used: int64(r.owed), Max: maxOwedInAll},
	}
}
