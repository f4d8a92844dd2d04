package validate

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// signedWindow is how far a message's timestamp may be from a node's clock, on a signed shard.
	signedWindow = 5 * time.Minute
	// clockMargin keeps what we forward inside the window of a peer whose clock differs, or that reads late.
	clockMargin = 15 * time.Second
	scalarSize  = 32
)

// Signed returns the validator of 57/STATUS-Simple-Scaling for some pubsub topics, at least one:
// a message's meta is a signature by its topic's key.
func Signed(keys map[string]*secp256k1.PublicKey) messages.Validator {
	return messages.Validator{
		Name:         "signed_shard",
		PubsubTopics: slices.Sorted(maps.Keys(keys)),
		MaxAge:       signedWindow - clockMargin,
		Check:        checkSigned,
		Prove: func(c messages.Candidate) messages.Verdict {
			if signature := signatureIn(c.Message); signature == nil || !signature.Verify(signedDigest(c), keys[c.PubsubTopic]) {
				return notSigned(messages.Reject, "bad_signature", "its meta is not a signature by the shard's key")
			}
			return messages.Verdict{}
		},
	}
}

func checkSigned(c messages.Candidate) messages.Verdict {
	switch age := time.Since(time.Unix(0, c.Message.GetTimestamp())); {
	case signatureIn(c.Message) == nil:
		return notSigned(messages.Reject, "no_signature", "its meta must be a signature of 64 bytes, r and then a low s")
	case c.Message.GetTimestamp() == 0:
		return notSigned(messages.Reject, "no_timestamp", "it has no timestamp")
	case age > signedWindow:
		return notSigned(messages.Ignore, "too_old", "its timestamp is over 5 minutes behind the node's clock")
	case age < clockMargin-signedWindow:
		return notSigned(messages.Ignore, "too_new", "its timestamp is too far ahead of the node's clock")
	}
	return messages.Verdict{}
}

// notSigned begins with nwaku's words, for clients that look for them.
func notSigned(outcome messages.Outcome, reason, why string) messages.Verdict {
	return messages.Verdict{Outcome: outcome, Reason: reason, Text: "signed shard validation failed: " + why}
}

// signatureIn returns nil unless the meta is a signature in the one form that libsecp256k1 takes.
// Anyone can turn a low s into a high one, which Verify would accept.
func signatureIn(m *messages.WakuMessage) *ecdsa.Signature {
	var r, s secp256k1.ModNScalar
	meta := m.GetMeta()
	if len(meta) != 2*scalarSize || r.SetByteSlice(meta[:scalarSize]) || s.SetByteSlice(meta[scalarSize:]) || s.IsOverHalfOrder() {
		return nil
	}
	return ecdsa.NewSignature(&r, &s)
}

// signedDigest is what the key signs. It is not the message's hash.
func signedDigest(c messages.Candidate) []byte {
	h := sha256.New()
	h.Write([]byte(c.PubsubTopic))
	h.Write(c.Message.GetPayload())
	h.Write([]byte(c.Message.GetContentTopic()))
	h.Write(binary.LittleEndian.AppendUint64(nil, uint64(c.Message.GetTimestamp())))
	if c.Message.GetEphemeral() {
		h.Write([]byte{1})
	} else {
		h.Write([]byte{0})
	}
	return h.Sum(nil)
}
