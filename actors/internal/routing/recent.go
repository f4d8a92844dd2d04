package routing

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/wakurouter/wakurouter/messages"
)

// A message is a repeat if it is among the last maxRecent that its fan-out
// pushed, and that was within recentFor.
const (
	maxRecent = 1 << 17
	recentFor = 10 * time.Minute
)

// Recent is the messages that one fan-out has pushed lately. Equal messages have
// equal content topics, so they always meet the same one.
type Recent struct {
	receivedAt *simplelru.LRU[messages.Hash, int64]
}

// NewRecent returns a record that remembers nothing yet.
func NewRecent() *Recent {
	cache, _ := simplelru.NewLRU[messages.Hash, int64](maxRecent, nil) // fails only for a size under one
	return &Recent{cache}
}

func (r *Recent) has(entry *messages.Entry) bool {
	at, seen := r.receivedAt.Peek(messages.Hash(entry.Hash))
	return seen && entry.ReceivedAt-at < int64(recentFor)
}

// add also forgets what is too old to matter, so that memory follows the rate.
func (r *Recent) add(entry *messages.Entry) {
	for {
		if _, at, some := r.receivedAt.GetOldest(); !some || entry.ReceivedAt-at < int64(recentFor) {
			break
		}
		r.receivedAt.RemoveOldest()
	}
	r.receivedAt.Add(messages.Hash(entry.Hash), entry.ReceivedAt)
}
