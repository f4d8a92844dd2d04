package wakuv1

import (
	"errors"
	"fmt"
	"math"

	"github.com/ethereum/go-ethereum/rlp"
)

// The keys of the options that we act on. Version 0 writes them as ASCII digits.
const (
	powKey uint64 = iota
	bloomKey
	lightKey
	confirmationsKey
	_ // packet rate limits, which no client obeys
	topicsKey

	maxOptions = 64
)

// Status is what a peer says of itself. A nil field is an option left out.
type Status struct {
	// PoW is the least proof of work that it takes.
	PoW      *float64
	Interest *Interest
	// Light says that it forwards nothing.
	Light *bool
	// Confirmations says that it confirms each Messages packet.
	Confirmations *bool
}

// Encode returns the body of a Status packet.
func (s Status) Encode(version uint) []byte {
	if version == 0 {
		return list(number(uint64(version)), s.EncodeUpdate(version))
	}
	return s.EncodeUpdate(version)
}

// EncodeUpdate returns the body of a Status Update packet.
func (s Status) EncodeUpdate(version uint) []byte {
	var options [][]byte
	add := func(key uint64, value []byte) {
		options = append(options, list(number(key+keyOffset(version)), value))
	}
	if s.PoW != nil {
		add(powKey, number(math.Float64bits(*s.PoW)))
	}
	byBloom := s.Interest != nil && len(s.Interest.Topics) == 0 && len(s.Interest.Bloom) > 0
	if byBloom {
		add(bloomKey, blob(s.Interest.Bloom))
	}
	if s.Light != nil {
		add(lightKey, boolean(*s.Light))
	}
	if s.Confirmations != nil {
		add(confirmationsKey, boolean(*s.Confirmations))
	}
	if s.Interest != nil && !byBloom {
		add(topicsKey, encodeTopics(s.Interest.Topics))
	}
	return list(options...)
}

// DecodeStatus is the reverse of Encode.
func DecodeStatus(version uint, body []byte) (Status, error) {
	if version == 0 {
		items, err := split(body, maxOptions)
		if err != nil || len(items) < 2 || rlp.DecodeBytes(items[0], &version) != nil || version != 0 {
			return Status{}, errors.New("status is not [0, options]")
		}
		body = items[1]
	}
	return DecodeStatusUpdate(version, body)
}

// DecodeStatusUpdate is the reverse of EncodeUpdate. It skips unknown options.
func DecodeStatusUpdate(version uint, body []byte) (s Status, err error) {
	options, err := split(body, maxOptions)
	if err != nil {
		return s, fmt.Errorf("status: %w", err)
	}
	values := make(map[uint64][]byte)
	for _, option := range options {
		pair, err := split(option, 2)
		if err != nil || len(pair) < 2 {
			return s, errors.New("status: an option is not [key, value]")
		}
		var key uint64
		if rlp.DecodeBytes(pair[0], &key) == nil {
			values[key-keyOffset(version)] = pair[1]
		}
	}
	for _, key := range []uint64{powKey, bloomKey, lightKey, confirmationsKey, topicsKey} { // topics after bloom: they win
		if value, given := values[key]; given {
			if err := s.set(key, value); err != nil {
				return Status{}, fmt.Errorf("status option %d: %w", key, err)
			}
		}
	}
	return s, nil
}

func (s *Status) set(key uint64, value []byte) (err error) {
	switch key {
	case powKey:
		var bits uint64
		err = rlp.DecodeBytes(value, &bits)
		s.PoW = new(math.Float64frombits(bits))
		if pow := *s.PoW; pow < 0 || math.IsNaN(pow) || math.IsInf(pow, 0) {
			return fmt.Errorf("proof of work is %v", pow)
		}
	case bloomKey:
		s.Interest = new(Interest)
		if s.Interest.Bloom, err = decodeBloom(value); s.Interest.IsEmpty() {
			*s.Interest = Everything()
		}
	case lightKey:
		err = rlp.DecodeBytes(value, &s.Light)
	case confirmationsKey:
		err = rlp.DecodeBytes(value, &s.Confirmations)
	case topicsKey:
		s.Interest = new(Interest)
		s.Interest.Topics, err = decodeTopics(value)
	}
	return err
}

func keyOffset(version uint) uint64 {
	if version == 0 {
		return '0'
	}
	return 0
}
