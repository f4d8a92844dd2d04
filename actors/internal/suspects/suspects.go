// Package suspects remembers the messages that actors held when they crashed, so
// that a publisher's retries cannot crash them for ever.
package suspects

import (
	lru "github.com/hashicorp/golang-lru/v2"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	// MaxStrikes is how many crashes a message gets before the router refuses it.
	// It is more than one, since a crash need not be the message's fault.
	MaxStrikes  = 3
	maxSuspects = 4096
)

// List is shared by the actors that handle messages. Any of them may add to it.
type List struct {
	byHash *lru.Cache[messages.Hash, int]
}

// NewList returns an empty list.
func NewList() *List {
	cache, _ := lru.New[messages.Hash, int](maxSuspects) // fails only for a size under one
	return &List{cache}
}

// Blame strikes what an actor had in hand, if that was a published message.
func (l *List) Blame(inHand proto.Message) {
	if routed, is := inHand.(*pb.Routed); is {
		l.Strike(routed.Entry)
	}
}

// Strike counts a crash against a message.
func (l *List) Strike(entry *messages.Entry) {
	l.byHash.Add(messages.Hash(entry.Hash), l.Strikes(entry)+1)
}

// Strikes returns how many crashes a message has been in.
func (l *List) Strikes(entry *messages.Entry) int {
	strikes, _ := l.byHash.Peek(messages.Hash(entry.Hash))
	return strikes
}
