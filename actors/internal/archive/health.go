package archive

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	// stuckAfter is how long one call may keep a shard before it counts as failing.
	stuckAfter = storeTimeout
	// writeErrorFor is how long a failed write shows, if no other write follows.
	writeErrorFor = 5 * time.Second
)

// Health is what a shard shows of itself. Only the shard changes it, and anyone may read
// it, also while the shard is blocked.
type Health struct {
	mu        sync.Mutex
	usage     store.Usage
	usageErr  error
	writeErr  error
	wroteAt   time.Time
	busySince time.Time
}

// busy marks a call to the store, until the returned function is called.
func (h *Health) busy() func() {
	set := func(since time.Time) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.busySince = since
	}
	set(time.Now())
	return func() { set(time.Time{}) }
}

func (h *Health) wrote(err error, log *slog.Logger) {
	h.mu.Lock()
	defer h.mu.Unlock()
	logChange(log, "writing", h.writeErr, err)
	h.writeErr, h.wroteAt = err, time.Now()
}

func (h *Health) measured(usage store.Usage, err error, log *slog.Logger) {
	h.mu.Lock()
	defer h.mu.Unlock()
	logChange(log, "checking", h.usageErr, err)
	if h.usageErr = err; err == nil || usage != (store.Usage{}) {
		h.usage = usage
	}
}

func logChange(log *slog.Logger, during string, before, now error) {
	switch {
	case errors.Is(now, context.Canceled): // the node is stopping
	case before == nil && now != nil:
		log.Error("a store shard is failing", "while", during, "error", now)
	case before != nil && now == nil:
		log.Info("a store shard has recovered")
	}
}

// refusal says why a write is not worth trying. It goes to peers, so it holds
// none of the store's own words, which may name paths and hosts.
func (h *Health) refusal() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.usageErr != nil:
		return "the store cannot take writes"
	case h.isStuck():
		return "the store is not answering"
	}
	return ""
}

func (h *Health) isStuck() bool {
	return !h.busySince.IsZero() && time.Since(h.busySince) > stuckAfter
}

// Status describes the shard to the operator.
func (h *Health) Status() *messages.ShardStatus {
	h.mu.Lock()
	defer h.mu.Unlock()
	status := &messages.ShardStatus{Messages: h.usage.Messages, Bytes: h.usage.Bytes}
	switch {
	case h.usageErr != nil:
		status.Problem = h.usageErr.Error()
	case h.isStuck():
		status.Problem = "no answer for " + time.Since(h.busySince).Round(time.Second).String()
	case h.writeErr != nil && time.Since(h.wroteAt) < writeErrorFor:
		status.Problem = h.writeErr.Error()
	}
	return status
}
