package outbox

import (
	"sync"
	"time"
)

// Writing one message to a crowd keeps every processor from reading the next for many milliseconds.
// So the rest of a burst would cost each peer a second write, unless most of the crowd waits for it.
const (
	// crowdSize is how many peers of a message are woken at once.
	crowdSize = 64
	// crowdWait is the most that the others wait, which is a small part of their wait for a processor.
	crowdWait = 2 * time.Millisecond
)

// crowd is the owners that are about to be woken.
type crowd struct {
	mu     sync.Mutex
	owners []Owner
}

func (c *crowd) wakeSoon(owner Owner) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owners = append(c.owners, owner); len(c.owners) == 1 {
		time.AfterFunc(crowdWait, c.wake)
	}
}

func (c *crowd) wake() {
	c.mu.Lock()
	owners := c.owners
	c.owners = nil
	c.mu.Unlock()
	for _, owner := range owners {
		owner.Wake()
	}
}
