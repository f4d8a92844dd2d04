package limit

import (
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"
)

// Step is the number of bytes that count as progress. A transfer may take any time
// while it makes a step in each timeout, but a trickle cannot hold its place for ever.
const Step = 16 << 10

// WriteSteps writes data a Step at a time, and calls before ahead of each.
func WriteSteps(w io.Writer, data []byte, before func()) (written int, _ error) {
	for step := range slices.Chunk(data, Step) {
		before()
		n, err := w.Write(step)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// Tally returns a writer that adds what it writes to a count.
func Tally(w io.Writer, count *atomic.Uint64) io.Writer { return tally{w, count} }

type tally struct {
	writer io.Writer
	count  *atomic.Uint64
}

func (t tally) Write(data []byte) (int, error) {
	n, err := t.writer.Write(data)
	t.count.Add(uint64(n))
	return n, err
}

// StepReader calls OnStep ahead of a read, if a Step was read since it last did.
type StepReader struct {
	Reader io.Reader
	OnStep func()

	sinceStep int
}

func (r *StepReader) Read(buffer []byte) (int, error) {
	if r.sinceStep >= Step {
		r.sinceStep = 0
		r.OnStep()
	}
	n, err := r.Reader.Read(buffer)
	r.sinceStep += n
	return n, err
}

// WhileMoving returns a context that ends with cause once a count of bytes has grown
// by less than a Step for the timeout, or for up to an eighth longer.
func WhileMoving(parent context.Context, timeout time.Duration, cause error, moved func() uint64) (context.Context, context.CancelFunc) {
	const looks = 8
	ctx, cancel := context.WithCancelCause(parent)
	mark := moved()
	// Most transfers are over before the first look, and so cost no goroutine.
	watch := time.AfterFunc(timeout/looks, func() {
		for still := 0; ; {
			if now := moved(); now >= mark+Step {
				mark, still = now, 0
			} else if still++; still == looks {
				cancel(cause)
			}
			select {
			case <-time.After(timeout / looks):
			case <-ctx.Done():
				return
			}
		}
	})
	return ctx, func() {
		watch.Stop()
		cancel(nil)
	}
}
