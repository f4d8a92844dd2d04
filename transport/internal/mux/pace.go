package mux

import "time"

const (
	// The window's bounds, and its size on a link that has not been measured lately.
	leastWindow, firstWindow, mostWindow = 16 << 10, 32 << 10, 2 << 20
	// leastHorizon is how long the link should need for a window. js-libp2p gives
	// its ping 5 s for two round trips, each of which may wait that long.
	leastHorizon = time.Second
	// measureLife is how long a wide window is trusted without being used.
	measureLife = 30 * time.Second
	// assumedRate is the bytes a second that any link is taken to carry, so that
	// less traffic than that needs no probes.
	assumedRate = 8 << 10
	// smallWrite is what each flow may send in a round, whatever else waits.
	smallWrite = 1 << 10
	// patienceStep is how many unanswered bytes earn the peer a timeout once more.
	patienceStep = 512 << 10
)

// pacer keeps bulk data out of the queues in front of a slow link, most of which
// are not ours to reorder. It lets out a window of unanswered bytes, sized to
// what the link carries in about a second, and the rest waits with its writers.
// So small frames go first although no frame ever overtakes another.
//
// A probe follows each half of the window. The time from one answer to the next
// is a round, in which each flow has a right to an equal share of that half.
type pacer struct {
	window int64
	// settled is the position up to which bytes are known or assumed to have
	// arrived, as of settledAt.
	settled   Position
	settledAt time.Duration
	// quickest is the shortest time that a probe took, and zero before the first.
	quickest time.Duration
	// measuredAt is when a probe last had a good part of the window ahead of it.
	measuredAt time.Duration
	round      uint32
	// flows counts those that sent more than smallWrite in this round, and flowsBefore in the last.
	flows, flowsBefore int32
	// waiting counts the writers that wait, and unserved those that a new round has yet to wake.
	waiting, unserved int32
	// held is set once a writer has had to wait in this round, which was at heldAt.
	held   bool
	heldAt time.Duration
}

// flow is a stream's or a courier's account of what it sent in a round.
type flow struct {
	round uint32
	sent  int64
}

func (c *Conn) unanswered() int64 { return int64(c.total - c.settled) }

// catchUp accounts for the time since a writer last came.
func (c *Conn) catchUp() {
	now := c.age()
	if !c.probing {
		c.settled = min(c.settled+Position((now-c.settledAt).Seconds()*assumedRate), c.total)
		if now-c.measuredAt > measureLife {
			c.window = min(c.window, firstWindow)
		}
	}
	c.settledAt = now
}

// admits returns how many of so many bytes a flow may queue now.
func (c *Conn) admits(f *flow, want int) int {
	if f.round != c.round {
		*f = flow{round: c.round}
	}
	if f.sent+int64(want) <= smallWrite && c.outbox.size < outboxLimit/2 {
		return want
	}
	if c.outbox.size >= outboxRoom {
		return 0
	}
	if c.paused { // No answer can be heard, and the reader may be waiting for this very writer.
		return want
	}
	if c.quickest == 0 && c.unanswered()+int64(want) >= c.window/2 {
		c.sendProbe() // The first goes ahead of the data, to time the empty link.
	}
	flows := c.flows
	if f.sent <= smallWrite {
		flows++
	}
	room := c.window - c.unanswered()
	share := min(max(c.window/2/int64(max(flows, c.flowsBefore)), smallWrite)-f.sent, room+c.window/2)
	if c.unserved > 0 || c.outbox.size >= outboxRoom/2 {
		room = 0 // What is left is for the flows that have not had their share.
	}
	return int(min(int64(want), max(room, share, 0)))
}

// charge notes what a flow has queued of that which admits allowed.
func (c *Conn) charge(f *flow, size int) {
	if f.sent <= smallWrite && f.sent+int64(size) > smallWrite {
		c.flows++
	}
	f.sent += int64(size)
}

// awaitAdmission waits until admits may say otherwise, and reports false at the deadline.
func (c *Conn) awaitAdmission(deadline time.Time) bool {
	if !c.held {
		c.held, c.heldAt = true, c.age()
	}
	c.probeIfDue()
	c.flushSoon()
	round := c.round
	c.waiting++
	inTime := c.await(&c.progress, deadline)
	if round == c.round {
		c.waiting--
	} else if c.unserved--; c.unserved == 0 {
		c.progress.Broadcast()
	}
	return inTime
}

func (c *Conn) probeIfDue() {
	if c.unanswered() >= c.window/2 {
		c.sendProbe()
	}
}

// beginRound fits the window to the time that a probe took.
func (c *Conn) beginRound(answered probe) {
	took := max(c.heard-answered.sent, time.Microsecond)
	if c.quickest == 0 || took < c.quickest {
		c.quickest = took
	}
	horizon := max(leastHorizon, 3*c.quickest)
	inHorizon := func(bytes int64) int64 { return int64(float64(bytes) * float64(horizon) / float64(took)) }
	carried := answered.unwritten
	if c.held { // The link had work all the time.
		carried = answered.ahead
	}
	if carried >= c.window/4 {
		c.measuredAt = c.heard
	}
	if took > horizon/2 {
		c.window = max(min(c.window, inHorizon(max(answered.ahead, c.window/2))), leastWindow)
	} else {
		c.window = max(c.window, min(inHorizon(carried), 2*c.window, mostWindow))
	}
	c.round++
	c.waiting, c.unserved = 0, c.unserved+c.waiting
	c.flows, c.flowsBefore, c.held, c.settledAt = 0, c.flows, false, c.heard
	c.progress.Broadcast()
}

// patience lengthens a timeout for an answer that is behind many bytes, as it is
// on a link that has just become slow.
func patience(timeout time.Duration, ahead int64) time.Duration {
	return timeout * time.Duration(1+min(ahead, mostWindow)/patienceStep)
}
