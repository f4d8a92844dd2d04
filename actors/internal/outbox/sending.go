package outbox

import (
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// A batch fits in one Noise frame, unless its first push alone does not.
const maxBatchBytes = 60 << 10

// sending is the front of a queue, which is with a link. Links go by the numbers of
// their attachments, which are never zero.
type sending struct {
	// link has been given the first pushes: sent of them, and then those that it is writing.
	link          uint64
	sent, writing int
	sentBytes     int64
	// confirms is whether it says what has arrived, and early is what it has said ahead of
	// the write's end.
	confirms bool
	early    int
	// held means that the session waits for a confirmation, and must be woken by it.
	held bool
	// challenged holds from a Challenge until the next confirmation.
	challenged bool
	// claimant is the link that a write runs on, or zero.
	claimant uint64
}

// Step is what a session does next for its outbox.
type Step int

const (
	// Wait means nothing: it will be woken.
	Wait Step = iota
	// Write means that the outbox is claimed for one write: Peek, and then Finish.
	Write
	// Replay means that a gap's turn has come.
	Replay
)

// Claim says what can be done on a link. Order would be lost if it took pushes before
// an earlier link had confirmed its own, or given them back.
func (o *Outbox) Claim(link uint64) Step {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.claimant != 0 {
		return Wait
	}
	o.skipEndedGaps()
	o.attended = len(o.queue) > o.sent
	o.held = o.attended && o.sent > 0 && (link != o.link || o.sentBytes >= o.budget.config.PeerBytes || o.isAPageAhead())
	switch {
	case !o.attended || o.held || !o.reachable:
		return Wait
	case o.queue[o.sent].parcel == nil:
		return Replay
	}
	o.claimant, o.revoked = link, false
	return Write
}

// Peek appends the first batch that waits to pushes, and leaves it in the queue. If fresh,
// a link that confirms must begin its count.
func (o *Outbox) Peek(pushes []messages.Push, confirms bool) (batch []messages.Push, fresh bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.revoked {
		return pushes, false
	}
	if fresh = o.link != o.claimant; fresh {
		o.link, o.confirms, o.early = o.claimant, confirms, 0
	}
	bytes := int64(0)
	for i, s := range o.queue[o.sent:] {
		if s.parcel == nil {
			break
		}
		if bytes += s.parcel.size; bytes > maxBatchBytes && i > 0 {
			break
		}
		pushes = append(pushes, messages.Push{
			Entry: s.parcel.entry, Body: s.parcel.bodies[s.feed.dialect], Dialect: s.feed.dialect, SubscriptionID: s.feed.id,
		})
	}
	o.writing = len(pushes)
	return pushes, fresh
}

// Finish ends a write that sent some of the batch. It reports whether more waits, and whether
// the link should hurry: it is challenged, or the memory of what is unconfirmed is needed.
func (o *Outbox) Finish(sent int) (more, hurry bool) {
	now, config := time.Now(), &o.budget.config
	o.mu.Lock()
	defer o.mu.Unlock()
	sent = min(sent, o.writing)
	for _, s := range o.queue[o.sent : o.sent+sent] {
		o.sentBytes += s.parcel.size
		hurry = hurry || s.parcel.recalled // others wait for its room
		config.Observer.Pushed(now.Sub(s.parcel.queuedAt))
	}
	o.sent, o.writing, o.claimant = o.sent+sent, 0, 0
	if !o.confirms {
		o.early += sent
	}
	o.removeConfirmed()
	if !o.reachable {
		o.foldWaiting()
	}
	o.attended = len(o.queue) > o.sent
	hurry = hurry || o.challenged || o.sentBytes >= config.PeerBytes/2 || o.budget.Used() > config.TotalBytes/2
	return o.attended, hurry && o.sent > 0
}

// Confirm takes a link's word that so many more of its pushes have arrived.
func (o *Outbox) Confirm(link uint64, pushes int) {
	o.mu.Lock()
	wake := link == o.link && o.held
	if link == o.link {
		o.early, o.held, o.challenged = o.early+pushes, false, false
		o.removeConfirmed()
	}
	o.mu.Unlock()
	if wake {
		o.owner.Wake()
	}
}

func (o *Outbox) removeConfirmed() {
	count := min(o.early, o.sent)
	if count == 0 {
		return
	}
	for _, s := range o.queue[:count] {
		o.sentBytes -= s.parcel.size
		o.release(s.parcel)
	}
	o.early, o.sent, o.gain = o.early-count, o.sent-count, o.gain+int32(count)
	clear(o.queue[:count])
	switch {
	case len(o.queue)-count <= min(count, spareSlots) && cap(o.queue) <= 4*spareSlots: // a steady trickle allocates nothing
		kept := copy(o.queue, o.queue[count:])
		clear(o.queue[kept:])
		o.queue = o.queue[:kept]
	case count < len(o.queue):
		o.queue = o.queue[count:]
	default:
		o.queue = nil
	}
}

// Challenge reports whether a link has pushes that have not arrived for sure.
func (o *Outbox) Challenge(link uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.challenged = o.link == link && o.sent > 0 || o.claimant == link
	return o.challenged
}

// Answered reports whether any have since the last Challenge.
func (o *Outbox) Answered() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.challenged || o.sent == 0 && o.claimant == 0
}

// TakeBack gives up on a link: what it has not confirmed waits again. It reports whether
// a write still runs on it.
func (o *Outbox) TakeBack(link uint64) (stuck bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.link == link {
		o.takeBack()
	}
	stuck = o.claimant == link
	o.revoked = o.revoked || stuck
	return stuck
}

// takeBack leaves a link that does not confirm to finish its write, whose count is exact.
func (o *Outbox) takeBack() {
	if o.confirms {
		o.budget.config.Observer.Unconfirmed(o.sent)
		o.sending = sending{claimant: o.claimant}
	}
}
