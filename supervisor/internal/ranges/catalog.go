package ranges

import (
	"context"
	"errors"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	// maxScopes is more than a fleet has: one for its shards, one for envelopes, and a few for peers that serve less.
	maxScopes = 16
	// A write is remembered by its moment, which is about a second. Past maxMoments all is read again.
	momentShift, maxMoments = 30, 1 << 16
)

// Catalog has the sums of one archive, for each scope that has been asked about lately.
// Its methods may be called concurrently.
type Catalog struct {
	store  store.Backend
	shared bool

	// mu is never held during a read of the store, so that it cannot hold up a writer.
	mu      sync.Mutex
	indexes *simplelru.LRU[string, *index]
}

// NewCatalog reads nothing yet. Shared means that others write to the store, of which the catalog is not told.
func NewCatalog(backend store.Backend, shared bool) *Catalog {
	indexes, _ := simplelru.NewLRU[string, *index](maxScopes, nil) // fails only for a size under one
	return &Catalog{store: backend, shared: shared, indexes: indexes}
}

// Wrote takes note of entries that may have been added, once they can be read.
func (c *Catalog) Wrote(entries []*messages.Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, x := range c.indexes.Values() {
		last := int64(-1)
		for _, entry := range entries {
			if moment := entry.Time() >> momentShift; moment != last && len(x.news.written) < maxMoments {
				x.news.written[moment], last = struct{}{}, moment
			}
		}
	}
}

// Trimmed takes note that so many of the oldest entries have been removed.
func (c *Catalog) Trimmed(count int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, x := range c.indexes.Values() {
		x.news.trimmed += count
	}
}

// Read calls read with a view that is up to date within a range. Reads of one scope take turns, so
// read must not wait for anything but the store. It may be called again, if it finds the view out of date.
// What has been summed up when ctx ends is kept for the next call.
func (c *Catalog) Read(ctx context.Context, scope Scope, within Range, read func(*View) error) (err error) {
	x := c.indexOf(scope)
	select {
	case x.turn <- struct{}{}:
		defer func() { <-x.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	within = within.Within(everything())
	for err = errOutOfDate; errors.Is(err, errOutOfDate) && ctx.Err() == nil; {
		x.doubtAfter(c.takeNews(x))
		if err = x.findOldest(ctx); err == nil && c.shared {
			x.doubtOthers(ctx)
		}
		if err == nil {
			err = x.refresh(ctx, within)
		}
		if err == nil {
			err = read(&View{index: x, loaded: map[int][]Item{}})
		}
	}
	return err
}

func (c *Catalog) indexOf(scope Scope) *index {
	key := scope.key()
	c.mu.Lock()
	defer c.mu.Unlock()
	x, known := c.indexes.Get(key)
	if !known {
		x = newIndex(c.store, scope)
		c.indexes.Add(key, x)
	}
	return x
}

func (c *Catalog) takeNews(x *index) (taken news) {
	c.mu.Lock()
	defer c.mu.Unlock()
	taken, x.news = x.news, noNews()
	return taken
}
