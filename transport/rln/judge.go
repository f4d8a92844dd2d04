package rln

import (
	"errors"
	"fmt"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/rln/internal/claim"
)

const (
	// maxClockGap is how far a timestamp may be from the clock, at every node of the network.
	maxClockGap = 20 * time.Second
	// forwardFor leaves time for the way to the next peer, and for its clock.
	forwardFor = maxClockGap - 2*time.Second
)

// check is all that takes no hashing of the payload and no pairing.
func (c *Checker) check(candidate messages.Candidate) messages.Verdict {
	claimed, verdict := c.claimOf(candidate.Message)
	if claimed != nil {
		verdict = c.nullifiers.lookUp(claimed, candidate).verdict()
	}
	c.refusals.note(verdict)
	return verdict
}

// prove records a nullifier only with a true proof, or else anyone could use up another's.
func (c *Checker) prove(candidate messages.Candidate) messages.Verdict {
	claimed, verdict := c.claimOf(candidate.Message)
	if claimed != nil {
		verdict = c.verify(claimed, candidate)
	}
	c.refusals.note(verdict)
	return verdict
}

func (c *Checker) verify(claimed *claim.Claim, candidate messages.Candidate) messages.Verdict {
	if known := c.nullifiers.lookUp(claimed, candidate); known != unused {
		return known.verdict()
	}
	if err := claimed.Verify(c.key.verifying, candidate.Message); err != nil {
		return refuse(messages.Reject, "invalid_proof", "the proof is invalid: %v", err)
	}
	c.refusals.end()
	return c.nullifiers.record(claimed, candidate).verdict()
}

// claimOf returns a claim that is worth verifying, or else the refusal. It rejects only what
// nwaku does too, whatever its clock and roots: a peer is not to blame for passing on the rest.
func (c *Checker) claimOf(m *messages.WakuMessage) (*claim.Claim, messages.Verdict) {
	if len(m.GetRateLimitProof()) == 0 {
		return nil, refuse(messages.Reject, noProof, "the message has no readable proof, and this node makes none")
	}
	claimed, err := claim.Decode(m.GetRateLimitProof())
	switch {
	case errors.Is(err, claim.ErrNotCanonical):
		return nil, refuse(messages.Ignore, "not_canonical", "%v", err)
	case errors.Is(err, claim.ErrOtherIdentifier):
		return nil, refuse(messages.Ignore, "other_identifier", "%v", err)
	case err != nil:
		return nil, refuse(messages.Reject, "malformed_proof", "%v", err)
	}
	verdict := c.checkTime(m.GetTimestamp(), claimed.Epoch)
	if verdict.Outcome == messages.Accept {
		verdict = c.roots.check(claimed.Root)
	}
	if verdict.Outcome != messages.Accept {
		return nil, verdict
	}
	return claimed, verdict
}

func (c *Checker) checkTime(timestamp int64, claimed uint64) messages.Verdict {
	// nwaku divides in floating point, and so puts an epoch's last nanoseconds in the next.
	exact, nwakus := uint64(timestamp/int64(c.epoch)), uint64(float64(timestamp)/1e9/c.epoch.Seconds())
	switch gap := time.Since(time.Unix(0, timestamp)).Abs(); {
	case gap > maxClockGap:
		return refuse(messages.Ignore, offClock, "the timestamp is over %v from the node's clock", maxClockGap)
	case claimed != exact && claimed != nwakus:
		return refuse(messages.Reject, "wrong_epoch", "the proof is for epoch %d, and the timestamp in epoch %d, of %v each", claimed, exact, c.epoch)
	case exact != nwakus:
		return refuse(messages.Ignore, "between_epochs", "nodes differ on the epoch of this timestamp")
	}
	return messages.Verdict{}
}

// The reasons that more than one place knows.
const noProof, offClock = "no_proof", "clock"

// refuse begins with the words at which nwaku's client renews its Merkle path.
func refuse(outcome messages.Outcome, reason, format string, args ...any) messages.Verdict {
	return messages.Verdict{Outcome: outcome, Reason: reason, Text: "RLN validation failed: " + fmt.Sprintf(format, args...)}
}
