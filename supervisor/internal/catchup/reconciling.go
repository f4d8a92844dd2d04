package catchup

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
)

const (
	// settleTime leaves the newest messages to the relay, which is still bringing them.
	settleTime = 2 * time.Second
	// Differences that copying cannot end, such as messages that the peer lacks, are found anew by each comparison
	// of the whole. So one that copied nothing is followed by a rest of restFactor times its length, up to that
	// between two sweeps of a listing.
	restFactor = 20
)

// reconciling is the strategy for one of our own nodes: it compares sums over the whole archive, and trusts
// no note. For as long as a peer will not, it leaves that peer to another strategy.
type reconciling struct {
	peer      *follower
	otherwise strategy

	// scopes are what the peer has been found to share, over this connection.
	scopes []ranges.Scope
	// fresh means that the relay may have been down too, so that the newest messages are not left to it.
	fresh bool
	pace  pace
	// whole and recent are the comparisons under way, or nil. The latter keeps up while the former takes long.
	whole, recent *comparison
	// through is where the latest of them ends.
	through   time.Time
	restUntil time.Time
	// excused means that the peer has failed to deliver once, since the last whole comparison that ended.
	excused bool
}

// comparison is a walk through each scope, up to one time.
type comparison struct {
	walks []*walk
	end   time.Time
	took  time.Duration
	// interrupted means that it began over an earlier connection, and so says nothing of the time between.
	interrupted bool
}

func (r *reconciling) connected() {
	r.scopes = []ranges.Scope{ranges.NewScope(r.peer.Archive.Topics, nil), r.peer.Envelopes}
	r.fresh, r.pace, r.restUntil = true, newPace(), time.Time{}
	for _, c := range []*comparison{r.whole, r.recent} {
		if c != nil {
			c.interrupted = true
		}
	}
	r.otherwise.connected()
}

func (r *reconciling) compare(ctx context.Context, conn Conn, due time.Time) (outcome, error) {
	reached, err := r.reconcile(ctx, conn, due)
	refused := errors.Is(err, storesync.ErrRefused)
	switch {
	case refused || errors.Is(err, errors.ErrUnsupported):
		r.whole, r.recent, r.restUntil = nil, nil, time.Time{}
		if r.peer.standing.setMethod(byListing) && refused {
			r.peer.log.Info("a store peer does not name this node as a peer, so its history is listed, which costs more than sync")
		}
		return r.otherwise.compare(ctx, conn, due)
	case err == nil:
		r.peer.standing.setMethod(bySync)
	case errors.Is(err, errUndelivered) && !r.excused:
		// It may have trimmed or lost them since it listed them. If so, it does not list them again.
		r.whole, r.excused = nil, true
		return outcome{more: true}, nil
	case offenceOf(err) != "":
		r.whole, r.recent = nil, nil
	}
	return reached, err
}

func (r *reconciling) reconcile(ctx context.Context, conn Conn, due time.Time) (reached outcome, err error) {
	end := time.Now()
	if !r.fresh {
		end = end.Add(-min(settleTime, r.peer.Interval))
	}
	switch {
	case r.recent != nil:
	case r.whole == nil && !time.Now().Before(r.restUntil):
		r.whole = r.begin(time.Unix(0, 0), end)
	default:
		r.recent = r.begin(r.through.Add(-time.Duration(overlap)), end)
	}
	if r.recent != nil {
		if _, err := r.advance(ctx, conn, r.recent, time.Time{}); err != nil {
			return outcome{}, err
		}
		reached.more, r.recent = r.recent.interrupted, nil
	}
	if r.fresh = r.fresh && reached.more; r.whole == nil {
		return reached, nil
	}
	if finished, err := r.advance(ctx, conn, r.whole, due); !finished {
		return outcome{more: true}, err
	}
	if !slices.ContainsFunc(r.whole.walks, func(w *walk) bool { return w.undelivered > 0 }) {
		reached.agreed = r.whole.end
	}
	if r.whole.interrupted {
		reached.more, r.fresh = true, true
	} else if !slices.ContainsFunc(r.whole.walks, func(w *walk) bool { return w.copied > 0 }) {
		r.restUntil = time.Now().Add(min(restFactor*r.whole.took, roundsPerSweep*r.peer.Interval))
	}
	r.whole, r.excused = nil, false
	return reached, nil
}

func (r *reconciling) begin(start, end time.Time) *comparison {
	c := &comparison{end: end}
	for range r.scopes {
		c.walks = append(c.walks, newWalk(r.peer, ranges.Between(max(start.UnixNano(), 0), end.UnixNano())))
	}
	r.through = end
	return c
}

// advance takes at least one step, and stops once it is past a deadline, if there is one.
func (r *reconciling) advance(ctx context.Context, conn Conn, c *comparison, deadline time.Time) (finished bool, err error) {
	began := time.Now()
	defer func() { c.took += time.Since(began) }()
	stepped := false
	for i, w := range c.walks {
		for !w.isFinished() && !r.scopes[i].IsEmpty() {
			if stepped && !deadline.IsZero() && time.Now().After(deadline) {
				return false, nil
			}
			err := w.step(ctx, conn, r.scopes[i], &r.pace)
			if narrowed, is := errors.AsType[storesync.Narrowed](err); is {
				r.scopes[i], err = narrowed.Scope, nil
			}
			if stepped = true; err != nil {
				return false, err
			}
		}
		if r.scopes[0].IsEmpty() {
			return false, errors.New("it serves none of this node's pubsub topics")
		}
	}
	return true, nil
}

// pace is how many bytes of messages to ask for at once. It starts low on each connection, so that
// even a slow link that keeps breaking brings some.
type pace struct{ bytes int }

const leastBytes = 32 << 10

func newPace() pace { return pace{leastBytes} }

func (p *pace) took(d time.Duration) {
	if d < time.Second {
		p.bytes = min(4*p.bytes, storesync.MaxBytes)
	} else if d > 3*time.Second {
		p.bytes = max(p.bytes/2, leastBytes)
	}
}

// hashes is how many to name for those bytes, since each is sent again until it is answered.
func (p *pace) hashes() int { return min(p.bytes/256, storesync.MaxHashes) }
