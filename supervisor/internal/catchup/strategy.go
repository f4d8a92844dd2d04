package catchup

import (
	"context"
	"time"
)

// A strategy finds and copies what one peer has and the archive lacks. It outlives
// connections, and only its follower calls it.
type strategy interface {
	// connected says that the next compare is the first over a new connection.
	connected()
	// compare does one interval's work: what is new first, then older history until due.
	compare(ctx context.Context, conn Conn, due time.Time) (outcome, error)
}

// outcome is where a comparison has left things.
type outcome struct {
	// more means that work is left, so the follower does not wait for the next interval.
	more bool
	// agreed is the time as of which the whole archive has been compared and lacks nothing
	// that it would take. It is zero until that is so.
	agreed time.Time
}

// isRound reports whether the comparison counts as a complete one.
func (o outcome) isRound() bool { return !o.more || !o.agreed.IsZero() }
