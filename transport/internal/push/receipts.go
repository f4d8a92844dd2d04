package push

import (
	"math"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// What a push waits for, besides a position that the client is known to have reached.
const (
	arrived   mux.Position = 0
	streamEnd mux.Position = math.MaxInt64
)

// receipts turns what is learnt of pushes, in any order, into a count of those that have
// arrived, in order. Each has a ticket, from one up. Its methods never call into the muxer,
// which calls them with its own lock held.
type receipts struct {
	mu sync.Mutex
	// to is nil while no count runs.
	to messages.Receipts
	// waiting has what each push waits for, from the ticket after before on.
	waiting []mux.Position
	before  uint64
	reached mux.Position
}

// begin starts a count. Nil only ends the one that runs, and returns its listener.
func (r *receipts) begin(to messages.Receipts) (old messages.Receipts) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, r.to = r.to, to
	r.before, r.waiting = r.before+uint64(len(r.waiting)), nil
	return old
}

// issue gives tickets to parcels that are about to be sent. It reports false if no count runs.
func (r *receipts) issue(parcels []mux.Parcel) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := 0; r.to != nil && i < len(parcels); i++ {
		r.waiting = append(r.waiting, streamEnd)
		parcels[i].Ticket = r.before + uint64(len(r.waiting))
	}
	return r.to != nil
}

// sent follows issue. The parcels past the count were not sent, and the others wait for awaited.
func (r *receipts) sent(parcels []mux.Parcel, count int, awaited mux.Position) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if count < len(parcels) && parcels[count].Ticket > r.before {
		r.waiting = r.waiting[:parcels[count].Ticket-r.before-1]
	}
	for i := 0; awaited != streamEnd && i < count; i++ {
		r.set(parcels[i].Ticket, awaited)
	}
	r.report()
}

// arrive notes that the client has read a push.
func (r *receipts) arrive(ticket uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set(ticket, arrived)
	r.report()
}

// reach notes that the client has all up to a position, and reports whether that confirms any.
func (r *receipts) reach(position mux.Position) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.before
	r.reached = max(r.reached, position)
	r.report()
	return r.before > before
}

// stopAwaitingEnds has the pushes whose streams the client will not close wait for a position
// instead. Those are all if it never closes one, and else those that it has passed over.
func (r *receipts) stopAwaitingEnds(position mux.Position, closesStreams bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	passedOver := !closesStreams
	for i, awaited := range slices.Backward(r.waiting) {
		if passedOver = passedOver || awaited == arrived; passedOver && awaited == streamEnd {
			r.waiting[i] = position
		}
	}
}

// outstanding reports whether any push waits, and the last position that one waits for.
func (r *receipts) outstanding() (some bool, last mux.Position) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, awaited := range slices.Backward(r.waiting) {
		if awaited != streamEnd && awaited != arrived {
			return true, awaited
		}
	}
	return len(r.waiting) > 0, 0
}

// awaits reports whether a push is yet to be confirmed.
func (r *receipts) awaits(ticket uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return ticket > r.before && ticket <= r.before+uint64(len(r.waiting))
}

func (r *receipts) set(ticket uint64, awaited mux.Position) {
	if ticket > r.before && ticket <= r.before+uint64(len(r.waiting)) {
		r.waiting[ticket-r.before-1] = awaited
	}
}

func (r *receipts) report() {
	count := slices.IndexFunc(r.waiting, func(awaited mux.Position) bool { return awaited > r.reached })
	if count < 0 {
		count = len(r.waiting)
	}
	if count == 0 {
		return
	}
	if r.before += uint64(count); count == len(r.waiting) && cap(r.waiting) <= maxBatch {
		r.waiting = r.waiting[:0]
	} else if r.waiting = r.waiting[count:]; len(r.waiting) == 0 {
		r.waiting = nil
	}
	r.to.Received(count)
}
