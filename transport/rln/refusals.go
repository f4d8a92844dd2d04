package rln

import (
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// Refusals are a warning once there have been tooMany, over tooLong, with no true proof
// between. They are forgotten after a pause of forgetAfter.
const tooMany, tooLong, forgetAfter = 20, time.Minute, 10 * time.Minute

// refusals notices a node that takes nothing, which is how a wrong clock, key, contract or epoch shows.
type refusals struct {
	mu          sync.Mutex
	count       int
	first, last time.Time
	lastReason  string
}

func (r *refusals) note(verdict messages.Verdict) {
	if verdict.Outcome == messages.Accept || verdict.Outcome == messages.Undecided || verdict.Reason == noProof {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if r.count == 0 || now.Sub(r.last) > forgetAfter {
		r.count, r.first = 0, now
	}
	r.count, r.last, r.lastReason = r.count+1, now, verdict.Reason
}

func (r *refusals) end() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count = 0
}

func (r *refusals) warnings() []*messages.Warning {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.count < tooMany || r.last.Sub(r.first) < tooLong || time.Since(r.last) > forgetAfter {
		return nil
	}
	return []*messages.Warning{messages.Warnf("rln_refusing_all",
		"The last %d RLN proofs were all refused, the latest as %s. Check the clock, and that the contract, epoch and key are the network's.", r.count, r.lastReason)}
}
