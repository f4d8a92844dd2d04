package messages

// Progress says how far a subscriber has come, in receive times. It serves the node's own
// transports, whose clients keep their own place in history, and programs have no need of it.
type Progress struct {
	// Epoch changes when the node can no longer vouch for the times that it gave before.
	Epoch uint64
	// Through is a time up to which the subscriber's link has been given every message, and zero
	// if its subscriptions have ended.
	Through int64
	// Lanes is the number of groups of content topics. Each group's pushes come in the order of their
	// receive times. It is zero on a shared store, which may have a message under another node's time.
	Lanes int
	// HasHistory is whether the node has a store.
	HasHistory bool
}
