package messages

import (
	"context"
	"time"
)

// Link is one connection to a subscriber, as the actors see it. Each transport
// implements it, and its values are comparable.
type Link interface {
	// Peer names the subscriber. All its links give the same name.
	Peer() string
	// Context is done once the connection is gone. Its cause is CloseStalled
	// if the link gave up on the subscriber itself.
	Context() context.Context
	// Push sends the first of the pushes and as many more as are ready to go, in
	// order, and returns how many. It may block, for a bounded time. After an
	// error the subscriber counts as unreachable on this link, and the pushes
	// not sent wait for its return. Calls do not overlap, and the slice is
	// valid only during the call.
	Push(pushes []Push) (int, error)
	// Close ends the connection and any Push in progress. It does not block.
	Close(reason CloseReason)
}

// ConfirmingLink is a Link that learns which pushes have reached its peer. Those that it has
// not confirmed when it ends go again on the next. On any other Link, sent counts as received.
type ConfirmingLink interface {
	Link
	// Track begins a count, in place of any earlier one, and is not called during a Push. The
	// link reports on each push within about ConfirmWithin and a round trip, and may do so before
	// Push has returned.
	Track(Receipts)
	// Hurry asks that what has been sent be confirmed as soon as it can. It does not block.
	Hurry()
}

// Receipts is told what becomes of the pushes sent since Track. It neither blocks nor uses the link.
type Receipts interface {
	// Received says that so many more have arrived, in order.
	Received(pushes int)
	// SendAgain says that the rest may not, and ends the count. The link sends nothing until the next.
	SendAgain()
	// Refused says that the peer has turned one down for good, and ends the count likewise.
	Refused()
}

// ConfirmWithin is how long a ConfirmingLink may wait before it asks, so that one question
// serves many pushes. It bounds what a fault can repeat.
const ConfirmWithin = 3 * time.Second

// Push is one message on its way to one subscription.
type Push struct {
	Entry *Entry
	// Body is the entry encoded for the dialect, shared by all its subscribers.
	Body           []byte
	Dialect        Dialect
	SubscriptionID string
}

// CloseReason says why a node cut a subscriber off. It is also an error, which
// Push returns to name the reason itself.
type CloseReason string

// The reasons for closing a link.
const (
	// CloseSlowConsumer means that the peer is for ever slower than its topics, or that more
	// waited for it in memory than its budget allows.
	CloseSlowConsumer CloseReason = "slow_consumer"
	// CloseHistoryGap means that history has lost a message that the peer was still owed.
	CloseHistoryGap CloseReason = "history_gap"
	// CloseRefused means that the peer turned a push down, also when it was sent again.
	CloseRefused CloseReason = "refused"
	// CloseMemoryPressure means that the node's total budget ran out, and the
	// peer was among those furthest behind.
	CloseMemoryPressure CloseReason = "memory_pressure"
	// CloseStalled means that the peer took nothing for the whole push timeout.
	CloseStalled CloseReason = "stalled"
	// CloseSuperseded means that the link was stuck and the peer has a newer one.
	CloseSuperseded CloseReason = "superseded"
	// CloseInternal means that the peer's session could not recover from a fault.
	CloseInternal CloseReason = "internal_error"
	// CloseBanned means that the operator has banned the peer or its address.
	CloseBanned CloseReason = "banned"
	// CloseDisconnected means that the operator has closed the connection. The peer may come back.
	CloseDisconnected CloseReason = "disconnected"
	// CloseShutdown means that the node is stopping.
	CloseShutdown CloseReason = "shutdown"
)

func (r CloseReason) Error() string { return string(r) }
