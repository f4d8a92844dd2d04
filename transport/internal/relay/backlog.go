package relay

import (
	"slices"
	"time"
)

// debtOverhead is what a place in a backlog takes, beside the shared message.
const debtOverhead = 48

// backlog is what one peer is owed, oldest first. A message leaves it when the
// peer has confirmed it, and not when it is written.
type backlog struct {
	debts []debt
	// written counts the debts, from the oldest, that are on the present stream.
	written, writtenBytes int
	// lastNumber is that of the newest debt, and lastWritten of the newest on the stream.
	lastNumber, lastWritten uint64
	bytes                   int
	// total is the memory of all backlogs, in which a message counts once.
	total *int
}

type debt struct {
	*message
	number uint64
}

// newBacklog numbers its debts from the time, so that a late pong for an earlier
// link or process confirms none of them.
func newBacklog(total *int) backlog {
	return backlog{total: total, lastNumber: uint64(time.Now().UnixNano())}
}

func (b *backlog) unsent() int { return len(b.debts) - b.written }

func (b *backlog) add(m *message) {
	b.lastNumber++
	b.debts = append(b.debts, debt{m, b.lastNumber})
	b.bytes += m.weight()
	*b.total += debtOverhead
	if m.backlogs++; m.backlogs == 1 {
		*b.total += m.weight()
	}
}

func (b *backlog) release(m *message) {
	b.bytes -= m.weight()
	*b.total -= debtOverhead
	if m.backlogs--; m.backlogs == 0 {
		*b.total -= m.weight()
	}
}

// takeUnsent returns the next frame to write.
func (b *backlog) takeUnsent() []byte {
	next := b.debts[b.written]
	b.written++
	b.writtenBytes += len(next.frame)
	b.lastWritten = next.number
	return next.frame
}

func (b *backlog) removeOldest() (wasWritten bool) {
	oldest := b.debts[0]
	b.debts[0], b.debts = debt{}, b.debts[1:]
	b.release(oldest.message)
	if wasWritten = b.written > 0; wasWritten {
		b.written--
		b.writtenBytes -= len(oldest.frame)
	}
	return wasWritten
}

// confirm settles the written debts up to a number.
func (b *backlog) confirm(number uint64) {
	for b.written > 0 && b.debts[0].number <= number {
		b.removeOldest()
	}
}

// rewind makes all that is written unsent again, for a new stream.
func (b *backlog) rewind() { b.written, b.writtenBytes, b.lastWritten = 0, 0, 0 }

// removeUnsent removes the unsent messages that match, and returns how many.
func (b *backlog) removeUnsent(matches func(*message) bool) int {
	before := len(b.debts)
	kept := slices.DeleteFunc(b.debts[b.written:], func(d debt) bool {
		goes := matches(d.message)
		if goes {
			b.release(d.message)
		}
		return goes
	})
	b.debts = b.debts[:b.written+len(kept)]
	return before - len(b.debts)
}

// largestWritten is nil if nothing is written.
func (b *backlog) largestWritten() (largest *message) {
	for _, d := range b.debts[:b.written] {
		if largest == nil || len(d.frame) > len(largest.frame) {
			largest = d.message
		}
	}
	return largest
}
