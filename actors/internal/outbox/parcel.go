package outbox

import (
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Dialects is how many there are.
const Dialects = messages.Dialect_DIALECT_MAIL + 1

// Parcel is one message as all the outboxes that hold it share it. It counts
// against the budget once, until the last of them lets go.
type Parcel struct {
	budget   *Budget
	entry    *messages.Entry
	lane     int
	size     int64
	queuedAt time.Time
	// inHistory is whether the message can be read back, and recalled whether it was.
	inHistory, recalled bool
	// Its maker sets a dialect's body before any outbox gets the parcel in that dialect.
	bodies  [Dialects][]byte
	encoded [Dialects]bool
	charged int64
	holders atomic.Int64
}

// NewParcel returns a parcel that its maker alone may put, and must then release. Unless the
// message is on its way into history, it can wait only in memory.
func (b *Budget) NewParcel(entry *messages.Entry, inHistory bool) *Parcel {
	return b.newParcel(&Parcel{entry: entry, inHistory: inHistory})
}

func (b *Budget) newParcel(p *Parcel) *Parcel {
	p.budget, p.lane, p.size, p.queuedAt = b, b.laneOf(p.entry), int64(proto.Size(p.entry)), time.Now()
	p.holders.Store(1)
	p.charged = p.size + pb.Overhead
	p.charge(p.charged)
	return p
}

func (b *Budget) laneOf(entry *messages.Entry) int {
	return store.ShardOf(entry.Message.ContentTopic, b.config.Lanes)
}

func (p *Parcel) encodeOnce(dialect messages.Dialect) {
	if !p.encoded[dialect] {
		p.bodies[dialect], p.encoded[dialect] = p.budget.config.Encode(dialect, p.entry), true
		p.charged += int64(cap(p.bodies[dialect]))
		p.charge(int64(cap(p.bodies[dialect])))
	}
}

func (p *Parcel) charge(bytes int64) {
	p.budget.used.Add(bytes)
	if p.recalled {
		p.budget.recalled.Add(bytes)
	}
}

// Release lets go of the parcel.
func (p *Parcel) Release() {
	if p.holders.Add(-1) == 0 {
		p.charge(-p.charged)
	}
}
