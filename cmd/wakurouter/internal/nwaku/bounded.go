package nwaku

import (
	"cmp"
	"context"
	"errors"
	"runtime/metrics"
	"time"
)

const (
	// readingTime ends a script that waits, as for a terminal. One that loops has ended before, at scriptTime.
	readingTime = 3 * scriptTime
	// readingMemory is far above what any real file needs.
	readingMemory = 64 << 20
)

var errTooLarge = errors.New("reading it takes over 64 MiB of memory: give only the command")

// bounded gives up on work that takes too long or too much memory, for which the shell's interpreter
// has no limits. Work that does not heed its context is left behind, so nothing that it writes may be used after an error.
func bounded(ctx context.Context, work func(context.Context) error) error {
	working, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	done, before := make(chan error, 1), memoryInUse()
	go func() { done <- work(working) }()
	for late, look := time.After(readingTime), time.Tick(10*time.Millisecond); ; {
		select {
		case err := <-done:
			return cmp.Or(context.Cause(working), err)
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-late:
			return errors.New("reading it does not end: give only the command")
		case <-look:
		}
		if used := memoryInUse(); used > before+8*readingMemory {
			return errTooLarge
		} else if used > before+readingMemory {
			cancel(errTooLarge)
		}
	}
}

func memoryInUse() uint64 {
	samples := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64() + samples[1].Value.Uint64()
}
