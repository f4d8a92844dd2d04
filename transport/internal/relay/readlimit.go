package relay

import "github.com/wakurouter/wakurouter/messages"

// A peer that ends maxStrikes streams at the same frame cannot read it. Any peer reads smallFrame.
const maxStrikes, smallFrame = 3, 4 << 10

// readLimit is what is known of the longest frame that a peer reads.
type readLimit struct {
	// ours is this node's message limit. Only our own nodes state theirs.
	ours, stated int
	// byAgent is whether the peer goes by our name, as do releases that state no limit.
	byAgent bool
	// learnt is zero unless the peer has shown that it reads less.
	learnt  int
	suspect messageID
	strikes int
}

func (r readLimit) bytes() int {
	limit := r.ours // nwaku applies it to the whole frame, and so may any peer that we do not know
	if r.stated > 0 {
		limit = r.stated + envelope
	} else if r.byAgent {
		limit = messages.MaxMessageSize + envelope
	}
	if r.learnt > 0 {
		return min(limit, r.learnt)
	}
	return limit
}

// isOurs reports whether the peer is a wakurouter.
func (r readLimit) isOurs() bool { return r.stated > 0 || r.byAgent }

func (r readLimit) fits(m *message) bool { return len(m.frame) <= r.bytes() }

// strike is told the largest message under way when the peer ended a stream. It keeps
// a frame that is over the peer's own, lower limit from ending every stream.
func (r *readLimit) strike(m *message) {
	if m == nil || len(m.frame) <= smallFrame {
		return
	}
	if r.suspect != m.id {
		r.suspect, r.strikes = m.id, 0
	}
	if r.strikes++; r.strikes < maxStrikes {
		return
	}
	if r.learnt = len(m.frame) / 2; len(m.frame) > messages.MaxMessageSize {
		r.learnt = max(r.learnt, messages.MaxMessageSize) // the likeliest limit
	}
}

// pardon forgets what was learnt, since a peer on a new connection may have other settings.
func (r *readLimit) pardon() { r.learnt, r.strikes = 0, 0 }
