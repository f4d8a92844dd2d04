package outbox

import (
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// Dialects is how many there are.
const Dialects = messages.Dialect_DIALECT_MAIL + 1

// Parcel is one message as all the outboxes that hold it share it. It counts
// against the budget once, until the last of them lets go.
type Parcel struct {
	budget   *Budget
	entry    *messages.Entry
	size     int64
	queuedAt time.Time
	// Its maker sets a dialect's body before any outbox gets the parcel in that dialect.
	bodies  [Dialects][]byte
	encoded [Dialects]bool
	charged int64
	holders atomic.Int64
}

// NewParcel returns a parcel that its maker alone may put, and must then release.
func (b *Budget) NewParcel(entry *messages.Entry) *Parcel {
	p := &Parcel{budget: b, entry: entry, size: int64(proto.Size(entry)), queuedAt: time.Now()}
	p.holders.Store(1)
	p.charge(p.size + pb.Overhead)
	return p
}

func (p *Parcel) encodeOnce(dialect messages.Dialect) {
	if !p.encoded[dialect] {
		p.bodies[dialect], p.encoded[dialect] = p.budget.config.Encode(dialect, p.entry), true
		p.charge(int64(cap(p.bodies[dialect])))
	}
}

func (p *Parcel) charge(bytes int64) {
	p.charged += bytes
	p.budget.used.Add(bytes)
}

// Release lets go of the parcel.
func (p *Parcel) Release() {
	if p.holders.Add(-1) == 0 {
		p.budget.used.Add(-p.charged)
	}
}
