package actors

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// budget counts the memory of all waiting pushes.
type budget struct {
	limit    int64
	used     atomic.Int64
	shedding sync.Mutex
}

func (b *budget) exceeded() bool { return b.used.Load() > b.limit }

// parcel is one message as all the outboxes that hold it share it. It counts
// against the budget once, until the last of them lets go.
type parcel struct {
	budget   *budget
	entry    *messages.Entry
	size     int64
	queuedAt time.Time
	// The fan-out sets a dialect's body before any outbox gets the parcel in that dialect.
	bodies  [dialects][]byte
	encoded [dialects]bool
	charged int64
	holders atomic.Int64
}

const dialects = messages.Dialect_DIALECT_MAIL + 1

func (b *budget) newParcel(entry *messages.Entry) *parcel {
	p := &parcel{budget: b, entry: entry, size: int64(proto.Size(entry)), queuedAt: time.Now()}
	p.holders.Store(1)
	p.charge(p.size + messageOverhead)
	return p
}

func (p *parcel) encodeOnce(dialect messages.Dialect, encode func(messages.Dialect, *messages.Entry) []byte) {
	if !p.encoded[dialect] {
		p.bodies[dialect], p.encoded[dialect] = encode(dialect, p.entry), true
		p.charge(int64(cap(p.bodies[dialect])))
	}
}

func (p *parcel) charge(bytes int64) {
	p.charged += bytes
	p.budget.used.Add(bytes)
}

func (p *parcel) release() {
	if p.holders.Add(-1) == 0 {
		p.budget.used.Add(-p.charged)
	}
}

// shed frees a quarter of the budget, at the cost of the peers that have been
// behind for longest. Those that keep up are the last to be touched.
func (t *Tree) shed() {
	t.budget.shedding.Lock()
	defer t.budget.shedding.Unlock()
	if !t.budget.exceeded() {
		return
	}
	backlogs := t.roster.backlogs()
	slices.SortFunc(backlogs, func(a, b backlog) int {
		return cmp.Or(a.since.Compare(b.since), cmp.Compare(b.bytes, a.bytes))
	})
	for _, b := range backlogs {
		if t.budget.used.Load() <= t.budget.limit/4*3 {
			return
		}
		t.cutOff(b.peer, messages.CloseMemoryPressure, 0)
	}
}

// cutOff frees a peer's outbox at once, and leaves the rest to its session.
func (t *Tree) cutOff(p *peerRecord, reason messages.CloseReason, refused int) {
	t.observer.dropped(p.id, string(reason), refused+p.outbox.cutOff(reason))
	t.wake(p)
}

// wake tells a peer's session to look at its outbox.
func (t *Tree) wake(p *peerRecord) {
	if session := p.session.Load(); session != nil {
		t.send(session, wakeUp)
	}
}

// wakeUp is sent for nearly every push, so all share one.
var wakeUp = &pb.Wake{}
