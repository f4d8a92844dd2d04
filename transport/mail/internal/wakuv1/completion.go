package wakuv1

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// Dialect is a form of Request Complete. No client reads both.
type Dialect int

const (
	// SpecDialect is the list of the specification, which Nim clients read. It
	// has no way to report an error.
	SpecDialect Dialect = iota
	// StatusDialect is status-go's single string of bytes.
	StatusDialect
)

const errorPrefix = "ERROR="

// Completion ends the answer to a request.
type Completion struct {
	ID           messages.Hash
	LastEnvelope messages.Hash
	// Cursor is empty on the last page.
	Cursor []byte
	// Failure says why the request failed. Only StatusDialect carries it.
	Failure string
}

// Encode returns the body of a Request Complete packet.
func (c Completion) Encode(dialect Dialect) []byte {
	switch {
	case dialect == SpecDialect:
		return list(blob(c.ID[:]), blob(c.LastEnvelope[:]), blob(c.Cursor))
	case c.Failure != "":
		return blob(slices.Concat([]byte(errorPrefix), c.ID[:], []byte(c.Failure)))
	}
	return blob(slices.Concat(c.ID[:], c.LastEnvelope[:], c.Cursor))
}

// DecodeCompletion is the reverse of Encode, in either dialect.
func DecodeCompletion(body []byte) (c Completion, err error) {
	var flat []byte
	if rlp.DecodeBytes(body, &flat) != nil {
		var spec struct {
			ID, LastEnvelope messages.Hash
			Cursor           []byte `rlp:"optional"`
		}
		if err := rlp.DecodeBytes(body, &spec); err != nil {
			return c, fmt.Errorf("request complete: %w", err)
		}
		return Completion{ID: spec.ID, LastEnvelope: spec.LastEnvelope, Cursor: spec.Cursor}, nil
	}
	flat, failed := bytes.CutPrefix(flat, []byte(errorPrefix))
	if len(flat) < len(c.ID) {
		return c, errors.New("request complete: it is shorter than a request id")
	}
	flat = flat[copy(c.ID[:], flat):]
	switch {
	case !failed:
		c.Cursor = flat[copy(c.LastEnvelope[:], flat):]
	case len(flat) == 0:
		c.Failure = "no reason given"
	default:
		c.Failure = string(flat)
	}
	return c, nil
}
