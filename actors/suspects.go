package actors

import (
	lru "github.com/hashicorp/golang-lru/v2"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	// maxStrikes is how many crashes a message gets before the router refuses it.
	// It is more than one, since a crash need not be the message's fault.
	maxStrikes  = 3
	maxSuspects = 4096
)

// suspects remembers the messages that actors held when they crashed, so that
// a publisher's retries cannot crash them for ever.
type suspects struct {
	byHash *lru.Cache[messages.Hash, int]
}

func newSuspects() *suspects {
	cache, _ := lru.New[messages.Hash, int](maxSuspects) // fails only for a size under one
	return &suspects{cache}
}

func (s *suspects) blame(inHand proto.Message) {
	if routed, is := inHand.(*pb.Routed); is {
		s.strike(routed.Entry)
	}
}

func (s *suspects) strike(entry *messages.Entry) {
	s.byHash.Add(messages.Hash(entry.Hash), s.strikes(entry)+1)
}

func (s *suspects) strikes(entry *messages.Entry) int {
	strikes, _ := s.byHash.Peek(messages.Hash(entry.Hash))
	return strikes
}
