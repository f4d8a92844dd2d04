package wakuv1

import (
	"bytes"
	"crypto/ecdsa"
	"errors"
	"fmt"

	"github.com/ethereum/go-ethereum/crypto/ecies"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// MaxRequestSize bounds a P2P Request packet. It has room for every topic.
const MaxRequestSize = 64 << 10

// ErrUnauthorized is wrapped by the error for a request without the right key.
var ErrUnauthorized = errors.New("not authorized")

// Request is a request for history, in whichever shape it came.
type Request struct {
	ID      messages.Hash
	Dialect Dialect
	// Lower and Upper are Unix seconds, both inside the range. An Upper of zero
	// means no bound.
	Lower, Upper uint32
	Interest
	Limit  uint32
	Cursor []byte
}

// field is one position in a request's list.
type field int

const (
	ignored field = iota
	lower
	upper
	bloom
	topics
	limit
	cursor
)

// Access says which requests a mailserver opens.
type Access struct {
	// Key opens requests that prove knowledge of it.
	Key *SymmetricKey
	// Public admits the requests that anyone can make: unencrypted, or encrypted
	// to Identity.
	Public   bool
	Identity *ecdsa.PrivateKey
}

// DecodeRequest decodes and checks the body of a P2P Request packet. Along with
// an error it returns the id and the dialect, as far as they could be told.
func (a Access) DecodeRequest(body []byte) (r Request, err error) {
	if len(body) > MaxRequestSize {
		return r, fmt.Errorf("request is %d bytes, and the limit is %d", len(body), MaxRequestSize)
	}
	if envelope, err := ViewEnvelope(body); err == nil {
		r.ID = Hash(body)
		err = a.open(&r, envelope)
		return r, err
	}
	items, err := split(body, 7)
	if err != nil || len(items) != 7 || rlp.DecodeBytes(items[0], &r.ID) != nil {
		return r, errors.New("request is neither an envelope nor [id, from, to, limit, cursor, bloom, topics]")
	}
	r.Dialect = StatusDialect
	if !a.Public {
		return r, fmt.Errorf("%w: this mailserver takes only requests that are encrypted with its key", ErrUnauthorized)
	}
	err = r.fill(items, ignored, lower, upper, limit, cursor, bloom, topics)
	return r, err
}

func (a Access) open(r *Request, envelope Envelope) error {
	// Until the payload's shape tells: only Nim clients leave these at zero.
	if envelope.Expiry != 0 || envelope.TTL != 0 {
		r.Dialect = StatusDialect
	}
	frame, ok := a.Key.decrypt(envelope.Data)
	if !ok && a.Public {
		var err error
		frame, err = ecies.ImportECDSA(a.Identity).Decrypt(envelope.Data, nil, nil)
		ok = err == nil
	}
	if !ok {
		return fmt.Errorf("%w: the request is not encrypted with this mailserver's key or password", ErrUnauthorized)
	}
	payload, err := unframe(frame)
	if err != nil {
		return err
	}
	return r.decodePayload(payload)
}

func (r *Request) decodePayload(payload []byte) error {
	items, err := split(payload, 7)
	switch {
	case err != nil:
		return fmt.Errorf("malformed request: %w", err)
	case len(items) == 7: // status-go
		r.Dialect = StatusDialect
		return r.fill(items, lower, upper, bloom, topics, limit, cursor, ignored)
	case len(items) == 6 && !isList(items[5]): // status-go before 2020
		r.Dialect = StatusDialect
		return r.fill(items, lower, upper, bloom, limit, cursor, ignored)
	case len(items) >= 4: // the specifications, where the last two are optional
		r.Dialect = SpecDialect
		return r.fill(items, lower, upper, bloom, limit, cursor, topics)
	}
	return fmt.Errorf("malformed request: %d fields, and it needs at least 4", len(items))
}

func (r *Request) fill(items [][]byte, layout ...field) (err error) {
	for i, item := range items {
		switch layout[i] {
		case lower:
			r.Lower, err = decodeUint32("lower bound", item)
		case upper:
			r.Upper, err = decodeUint32("upper bound", item)
		case limit:
			r.Limit, err = decodeUint32("limit", item)
		case bloom:
			r.Bloom, err = decodeBloom(item)
		case topics:
			r.Topics, err = decodeTopics(item)
		case cursor:
			r.Cursor, err = decodeCursor(item)
		}
		if err != nil {
			return err
		}
	}
	switch {
	case r.Upper != 0 && r.Upper < r.Lower:
		return fmt.Errorf("time range is reversed: it ends at %d, before it starts at %d", r.Upper, r.Lower)
	case r.IsEmpty():
		return errors.New("request has neither a bloom filter nor topics")
	case len(r.Cursor) != 0 && len(r.Cursor) != cursorSize:
		return fmt.Errorf("cursor is %d bytes, not %d", len(r.Cursor), cursorSize)
	}
	return nil
}

// decodeUint32 takes minimal RLP, as clients send, and the four bytes that the
// specification asks for.
func decodeUint32(name string, item []byte) (n uint32, err error) {
	content, _, err := rlp.SplitString(item)
	if err != nil || len(content) > 4 {
		return 0, fmt.Errorf("%s is not a 32-bit number", name)
	}
	for _, b := range content {
		n = n<<8 | uint32(b)
	}
	return n, nil
}

// decodeCursor takes an empty list too: the specification calls it an array.
func decodeCursor(item []byte) ([]byte, error) {
	kind, content, _, err := rlp.Split(item)
	if err != nil || kind == rlp.List && len(content) > 0 {
		return nil, errors.New("cursor is not a string of bytes")
	}
	return bytes.Clone(content), nil
}

// EncodePlain returns the body of status-go's unencrypted P2P Request packet.
func (r Request) EncodePlain() []byte {
	return list(blob(r.ID[:]), number(r.Lower), number(r.Upper), number(r.Limit), blob(r.Cursor), blob(r.Bloom), encodeTopics(r.Topics))
}

// EncodePayload returns the payload of a request envelope in status-go's shape,
// the only one that its mailserver reads.
func (r Request) EncodePayload() []byte {
	const batched = true
	return list(number(r.Lower), number(r.Upper), blob(r.Bloom), encodeTopics(r.Topics), number(r.Limit), blob(r.Cursor), boolean(batched))
}
