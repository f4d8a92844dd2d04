package routing

import (
	"container/list"
	"context"
	"sync"
	"time"
)

// maxLead is how far receive times may be ahead of a wall clock that was set back. Up to
// there they wait for it, and beyond they follow it.
const maxLead = time.Minute

// Clock gives receive times, and knows up to which of them the tree is done with every
// message. They never repeat, so they order history and tell lookalikes apart.
//
// Only the router stamps, and only the entrance calls Begin. Anyone may read.
type Clock struct {
	Wall func() time.Time

	mu   sync.Mutex
	last int64
	// inProgress has, for each publish, a time before its stamp. The oldest is first.
	inProgress list.List
	stamps     uint64
}

const tick = int64(time.Microsecond)

func (c *Clock) catchUp(behind int64) int64 {
	c.last = max(c.last, c.Wall().UnixMicro()*tick-behind)
	return c.last
}

func (c *Clock) stamp() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.stamps = c.catchUp(tick)+tick, c.stamps+1
	return c.last
}

// setBack follows a wall clock that is far behind, and returns by how much, or zero.
func (c *Clock) setBack() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.Wall().UnixMicro() * tick
	lead := time.Duration(c.last - now)
	if lead <= maxLead {
		return 0
	}
	c.last = now
	for publish := c.inProgress.Front(); publish != nil; publish = publish.Next() {
		publish.Value = min(publish.Value.(int64), now)
	}
	return lead
}

// Begin marks a publish as in progress, until end is called.
func (c *Clock) Begin() (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	publish := c.inProgress.PushBack(c.catchUp(tick))
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.inProgress.Remove(publish)
	}
}

// Settled returns a receive time up to which each message is in its outboxes, and is
// stored unless they have been told otherwise.
func (c *Clock) Settled() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if oldest := c.inProgress.Front(); oldest != nil {
		return oldest.Value.(int64)
	}
	return c.catchUp(tick)
}

// Now returns a receive time that none so far is after.
func (c *Clock) Now() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.catchUp(0)
}

// Settle returns Now, once Settled has reached it.
func (c *Clock) Settle(ctx context.Context) (int64, error) {
	now := c.Now()
	for pause := time.Millisecond; c.Settled() < now; pause = min(2*pause, 100*time.Millisecond) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
	return now, nil
}

// Stamps counts the receive times given so far.
func (c *Clock) Stamps() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stamps
}

// Resume keeps the times of this run after one from the last, and returns where they begin.
func (c *Clock) Resume(after int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = max(c.last, after/tick*tick)
	return c.catchUp(0)
}
