package push

import (
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// stage is what a push waits for.
type stage uint8

const (
	awaitsWrite stage = iota
	// awaitsResend is for one that the client has turned down.
	awaitsResend
	// awaitsClose is for one on a stream of its own, which the client is expected to close.
	awaitsClose
	// awaitsProbe is for one that has arrived once the client is known to have reached its end.
	awaitsProbe
	arrived
)

type receipt struct {
	// end is where the push ends on the connection, or later.
	end   mux.Position
	stage stage
}

// receipts turns what is learnt of pushes, in any order, into a count of those that have
// arrived, in order. Each has a ticket, from one up. Its methods never call into the muxer,
// which calls them with its own lock held.
type receipts struct {
	mu sync.Mutex
	// to is nil while no count runs.
	to messages.Receipts
	// waiting has what each push waits for, from the ticket after before on.
	waiting []receipt
	// before is the last ticket that is done with, and earlier the last of any earlier count.
	before, earlier uint64
	// wanted is the furthest position that a push awaits a probe for, and reached what the client has.
	wanted, reached mux.Position
}

// begin starts a count, in place of any that runs.
func (r *receipts) begin(to messages.Receipts) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.restart(to)
}

// end ends the count that a ticket belongs to and returns its listener, or nil if it has ended before.
func (r *receipts) end(ticket uint64) (to messages.Receipts) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if ticket > r.earlier {
		to = r.to
		r.restart(nil)
	}
	return to
}

func (r *receipts) restart(to messages.Receipts) {
	r.before += uint64(len(r.waiting))
	r.to, r.waiting, r.earlier, r.wanted = to, nil, r.before, 0
}

// isVoid reports whether a push belongs to a count that has ended.
func (r *receipts) isVoid(ticket uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return ticket != 0 && ticket <= r.earlier
}

// issue gives tickets to parcels that are about to be sent. It reports false if no count runs.
func (r *receipts) issue(parcels []mux.Parcel) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := 0; r.to != nil && i < len(parcels); i++ {
		r.waiting = append(r.waiting, receipt{})
		parcels[i].Ticket = r.before + uint64(len(r.waiting))
	}
	return r.to != nil
}

// sent follows issue. The parcels past the count were not sent. The others get the receipt,
// unless what became of them is known already.
func (r *receipts) sent(parcels []mux.Parcel, count int, given receipt) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if count < len(parcels) && parcels[count].Ticket > r.before {
		r.waiting = r.waiting[:parcels[count].Ticket-r.before-1]
	}
	for _, parcel := range parcels[:count] {
		if held := r.of(parcel.Ticket); held != nil && held.stage == awaitsWrite {
			r.set(held, given)
		}
	}
	r.report()
}

// note takes what has become of a push, if it is yet to be confirmed.
func (r *receipts) note(ticket uint64, given receipt) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if held := r.of(ticket); held != nil {
		r.set(held, given)
		r.report()
	}
}

// awaitProbe has a push await a probe for a position, unless it awaits an earlier one.
func (r *receipts) awaitProbe(ticket uint64, end mux.Position) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if held := r.of(ticket); held != nil && held.stage != awaitsProbe {
		r.set(held, receipt{end, awaitsProbe})
		r.report()
	}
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

// stopAwaitingCloses has the pushes whose streams the client will not close await a probe
// instead. Those are all if it never closes one, and else those that it has passed over.
func (r *receipts) stopAwaitingCloses(closesStreams bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	passedOver := !closesStreams
	for i, held := range slices.Backward(r.waiting) {
		if passedOver = passedOver || held.stage == arrived; passedOver && held.stage == awaitsClose {
			r.set(&r.waiting[i], receipt{held.end, awaitsProbe})
		}
	}
}

// awaitsAnyClose reports whether a push waits for the client to close its stream.
func (r *receipts) awaitsAnyClose() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.waiting, func(held receipt) bool { return held.stage == awaitsClose })
}

// outstanding reports whether any push waits, and the position that a probe should vouch for.
func (r *receipts) outstanding() (some bool, wanted mux.Position) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.waiting) > 0, r.wanted
}

// awaits reports whether a push is yet to be confirmed.
func (r *receipts) awaits(ticket uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.of(ticket) != nil
}

func (r *receipts) of(ticket uint64) *receipt {
	if ticket <= r.before || ticket > r.before+uint64(len(r.waiting)) {
		return nil
	}
	return &r.waiting[ticket-r.before-1]
}

func (r *receipts) set(held *receipt, given receipt) {
	if *held = given; given.stage == awaitsProbe {
		r.wanted = max(r.wanted, given.end)
	}
}

func (r *receipts) report() {
	count := slices.IndexFunc(r.waiting, func(held receipt) bool {
		return held.stage != arrived && (held.stage != awaitsProbe || held.end > r.reached)
	})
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
