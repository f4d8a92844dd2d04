package relay

// isSecondEncoding is asked before a message is passed on, with its messages.Candidate.ID. It reports
// whether the node has passed on the same message in other bytes, as when one publisher has sent it through
// two implementations. A peer would see two messages with one RLN proof, and punish us for the second.
// It needs the relay's lock.
func (r *Relay) isSecondEncoding(m *message, candidateID messageID) bool {
	if !r.config.Validators.Covers(m.topic) || r.seen.has(m.id, m.topic) {
		return false
	}
	anyEncoding := twinID(candidateID, "any encoding on "+m.topic)
	if r.seen.has(anyEncoding, m.topic) {
		r.refused.Add(sighting{m.id, m.topic}, struct{}{}) // not among the seen, which a retry may send again
		return true
	}
	r.seen.add(anyEncoding, m.topic, m.came)
	return false
}
