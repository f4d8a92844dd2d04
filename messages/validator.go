package messages

import "time"

// Validator is a network's rule for what may be relayed, such as a signature or an RLN proof.
// A node applies it to messages from relay peers and to all that it would put on relay itself,
// but not to history that it copies. Its functions run concurrently, and a panic in one costs
// only the message in hand.
type Validator struct {
	// Name is a fixed snake_case word, for metrics.
	Name string
	// PubsubTopics are the topics that it covers. None means all that the node serves.
	PubsubTopics []string
	// MaxAge is how long after its timestamp an accepted message may still be sent to a relay
	// peer, which might reject it later. Zero means any time.
	MaxAge time.Duration
	// Check takes microseconds, since other messages wait for it. It runs again just before
	// Prove, so it must not record the message. It may be nil.
	Check func(Candidate) Verdict
	// Prove is the costly part. It runs on a bounded pool, once every validator's Check has accepted
	// and every earlier one's Prove. It may compute, but must not wait. It may be nil.
	Prove func(Candidate) Verdict
}

// Candidate is a well-formed message, as the next relay peer would see it. Never change it.
type Candidate struct {
	PubsubTopic string
	Message     *WakuMessage
	// ID is the SHA-256 of the message as this node encodes it, whatever bytes it came in. One that was
	// accepted should be accepted again: the node may have been too busy for it, or its sender may
	// have lost the answer. The node forwards it in one encoding alone.
	ID Hash
}

// Verdict is a validator's answer. The zero value accepts.
type Verdict struct {
	Outcome Outcome
	// Reason is a fixed snake_case word, for metrics.
	Reason string
	// Text is what a publisher is told.
	Text string
	// AskAgain, in a refusal by Check, is closed when the validator may know better, as after a look-up.
	// The message waits a few seconds for that, and is checked once more. It may be nil.
	AskAgain <-chan struct{}
}

// Outcome says what becomes of a message, and of the relay peer that brought it.
type Outcome uint8

const (
	// Accept lets the message pass.
	Accept Outcome = iota
	// Ignore drops a message on which honest nodes may differ, as by their clocks. The peer
	// loses nothing, and a later copy is judged anew. A publisher gets CODE_INVALID_MESSAGE.
	Ignore
	// Undecided is Ignore by a validator that cannot tell yet. A publisher gets CODE_UNAVAILABLE.
	Undecided
	// Reject drops a message that every node of the network refuses, and lowers the peer's
	// score. A publisher gets CODE_INVALID_MESSAGE.
	Reject
)
