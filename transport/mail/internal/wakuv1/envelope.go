package wakuv1

import (
	"errors"
	"fmt"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// Envelope is a Waku v1 envelope. Decoding takes only canonical RLP, so Encode
// gives back the very bytes.
type Envelope struct {
	Expiry uint32
	TTL    uint32
	Topic  Topic
	Data   []byte
	Nonce  uint64
}

// Received is an envelope with its encoding, into which Data points.
type Received struct {
	Envelope
	RLP []byte
}

// ViewEnvelope decodes an envelope without copying: Data points into encoded.
func ViewEnvelope(encoded []byte) (e Envelope, err error) {
	items, err := split(encoded, 5)
	if err == nil && len(items) < 5 {
		err = fmt.Errorf("%d fields, not 5", len(items))
	}
	if err == nil {
		e.Data, _, err = rlp.SplitString(items[3])
		err = errors.Join(err, rlp.DecodeBytes(items[0], &e.Expiry), rlp.DecodeBytes(items[1], &e.TTL),
			rlp.DecodeBytes(items[2], &e.Topic), rlp.DecodeBytes(items[4], &e.Nonce))
	}
	if err != nil {
		return Envelope{}, fmt.Errorf("malformed envelope: %w", err)
	}
	return e, nil
}

// Encode returns the envelope's RLP.
func (e Envelope) Encode() []byte {
	return list(number(e.Expiry), number(e.TTL), blob(e.Topic[:]), blob(e.Data), number(e.Nonce))
}

// Sent returns when the envelope was made, in Unix seconds. It is negative if
// the TTL is absurd.
func (e Envelope) Sent() int64 { return int64(e.Expiry) - int64(e.TTL) }

// Hash returns the hash that names an encoded envelope, or a packet of them.
func Hash(encoded []byte) messages.Hash { return crypto.Keccak256Hash(encoded) }
