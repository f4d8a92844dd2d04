package pb

import (
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// Overhead is about what the structures around a message weigh.
const Overhead = 512

// Weight is about the memory that a message takes on its way through the tree.
func Weight(m proto.Message) int64 { return int64(proto.Size(m) + Overhead) }

// Outcome is the publisher's answer, once nothing is left to do for the message.
func (r *Routed) Outcome() *messages.Published {
	return &messages.Published{
		Hash: r.Entry.Hash, PubsubTopic: r.Entry.PubsubTopic, Repeat: r.Repeat, NotStored: r.NotStored, RelayPeers: r.RelayPeers,
	}
}
