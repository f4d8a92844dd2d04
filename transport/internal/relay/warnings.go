package relay

import "github.com/wakurouter/wakurouter/messages"

// Warnings names each named peer whose trouble has lasted.
func (r *Relay) Warnings() (warnings []*messages.Warning) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range r.config.Named {
		if l := r.links[id]; l != nil && l.reported != "" && l.trouble() != "" {
			warnings = append(warnings, messages.Warnf("relay_peer_down", "messages cannot flow with relay peer %s: %s", id, l.trouble()))
		}
	}
	return warnings
}
