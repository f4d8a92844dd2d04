package transport

import "github.com/wakurouter/wakurouter/messages"

// Warnings tells of the network's lasting trouble.
func (s *Server) Warnings() (warnings []*messages.Warning) {
	warnings = append(warnings, s.relay.Warnings()...)
	warnings = append(warnings, s.connections.warnings()...)
	warnings = append(warnings, s.mismatches.Warnings(s.connections.countPeers())...)
	warnings = append(warnings, s.proxies.Warnings()...)
	warnings = append(warnings, s.banWarnings()...)
	warnings = append(warnings, s.discoveryWarnings()...)
	warnings = append(warnings, s.hostWarnings()...)
	return warnings
}

func (cs *connections) warnings() []*messages.Warning {
	limit := cs.limit()
	return messages.WarnNearlyFull("connections_nearly_full", "inbound connections", "max-connections and the limit on open files", limit.Used, limit.Max)
}
