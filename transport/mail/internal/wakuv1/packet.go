// Package wakuv1 encodes and decodes the packets of Waku v1 (6/WAKU1) as its
// real clients send them. It does no I/O. What it decodes shares no memory with
// its input, unless it says so.
package wakuv1

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
)

// Capability is the protocol's name in devp2p.
const Capability = "waku"

// The packet codes, as they are on a connection with no other capability.
const (
	StatusCode          = devp2p.FirstCode + 0x00
	MessagesCode        = devp2p.FirstCode + 0x01
	BatchAckCode        = devp2p.FirstCode + 0x0b
	MessageResponseCode = devp2p.FirstCode + 0x0c
	StatusUpdateCode    = devp2p.FirstCode + 0x16
	RequestCompleteCode = devp2p.FirstCode + 0x7d
	RequestCode         = devp2p.FirstCode + 0x7e
	P2PMessageCode      = devp2p.FirstCode + 0x7f
)

const (
	// MaxEnvelopes bounds the envelopes in a packet, so that the confirmation
	// fits in one even if it refuses them all.
	MaxEnvelopes = 8192
	// packTarget is the size at which a Packer ends a packet. A connection keeps a
	// buffer as large as the largest packet that it has sent.
	packTarget = 128 << 10
)

// Packer gathers the envelopes of a Messages or P2P Message packet. The zero
// value is empty.
type Packer struct {
	envelopes [][]byte
	size      int
}

// Add reports whether there was room for an encoded envelope. There always is
// for the first.
func (p *Packer) Add(envelope []byte) bool {
	if p.Len() == MaxEnvelopes || p.Len() > 0 && p.size+len(envelope) > packTarget {
		return false
	}
	p.envelopes, p.size = append(p.envelopes, envelope), p.size+len(envelope)
	return true
}

// Len returns the number of envelopes.
func (p *Packer) Len() int { return len(p.envelopes) }

// Take returns the packet's body, and starts a new one.
func (p *Packer) Take() []byte {
	body := list(p.envelopes...)
	p.envelopes, p.size = p.envelopes[:0], 0
	return body
}

// Unpack decodes the body of a Messages or P2P Message packet.
func Unpack(body []byte) ([]Received, error) {
	items, err := split(body, MaxEnvelopes)
	if err != nil {
		return nil, fmt.Errorf("list of envelopes: %w", err)
	}
	envelopes := make([]Received, len(items))
	for i, item := range items {
		envelopes[i].RLP = bytes.Clone(item)
		if envelopes[i].Envelope, err = ViewEnvelope(envelopes[i].RLP); err != nil {
			return nil, err
		}
	}
	return envelopes, nil
}

// split returns the encoded items of a list that has at most limit.
func split(encoded []byte, limit int) ([][]byte, error) {
	content, rest, err := rlp.SplitList(encoded)
	if err != nil {
		return nil, err
	}
	if len(rest) > 0 {
		return nil, errors.New("bytes follow the list")
	}
	var items [][]byte
	for len(content) > 0 {
		if len(items) == limit {
			return nil, fmt.Errorf("more than %d items", limit)
		}
		if _, _, rest, err = rlp.Split(content); err != nil {
			return nil, err
		}
		items, content = append(items, content[:len(content)-len(rest)]), rest
	}
	return items, nil
}

func isList(item []byte) bool { return item[0] >= 0xc0 }

// list encodes a list of items that are encoded already.
func list(items ...[]byte) []byte {
	w := rlp.NewEncoderBuffer(nil)
	start := w.List()
	for _, item := range items {
		_, _ = w.Write(item) // it only appends
	}
	w.ListEnd(start)
	return finish(w)
}

func blob(data []byte) []byte {
	w := rlp.NewEncoderBuffer(nil)
	w.WriteBytes(data)
	return finish(w)
}

func number[N uint32 | uint64](n N) []byte { return rlp.AppendUint64(nil, uint64(n)) }

func boolean(b bool) []byte {
	if b {
		return number(uint32(1))
	}
	return number(uint32(0))
}

func finish(w rlp.EncoderBuffer) []byte {
	encoded := w.ToBytes()
	_ = w.Flush() // with no writer, it only returns the buffer to its pool
	return encoded
}
