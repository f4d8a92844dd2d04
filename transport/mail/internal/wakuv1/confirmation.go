package wakuv1

import (
	"fmt"

	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// The codes of a Refusal. They are status-go's, not the specification's.
const (
	RefusedForTime  uint32 = 21
	RefusedForOther uint32 = 22
)

const confirmationVersion uint32 = 1

// maxRefusalText lets MaxEnvelopes refusals fit in a packet.
const maxRefusalText = 80

// Confirmation answers a Messages packet.
type Confirmation struct {
	// Batch is the Hash of the packet's body.
	Batch    messages.Hash
	Refusals []Refusal
}

// Refusal says why an envelope was not taken.
type Refusal struct {
	Envelope messages.Hash
	Code     uint32
	Text     string
}

// Encode returns the body of a Message Response packet.
func (c Confirmation) Encode() []byte {
	refusals := make([][]byte, len(c.Refusals))
	for i, r := range c.Refusals {
		refusals[i] = list(blob(r.Envelope[:]), number(r.Code), blob([]byte(r.Text[:min(len(r.Text), maxRefusalText)])))
	}
	return list(number(confirmationVersion), list(blob(c.Batch[:]), list(refusals...)))
}

// EncodeAck returns the body of a Batch Ack packet, the older form, which has
// no room for refusals.
func (c Confirmation) EncodeAck() []byte { return blob(c.Batch[:]) }

// DecodeConfirmation is the reverse of Encode.
func DecodeConfirmation(body []byte) (Confirmation, error) {
	var response struct {
		Version      uint32
		Confirmation Confirmation
	}
	if err := rlp.DecodeBytes(body, &response); err != nil {
		return Confirmation{}, fmt.Errorf("confirmation: %w", err)
	}
	return response.Confirmation, nil
}
