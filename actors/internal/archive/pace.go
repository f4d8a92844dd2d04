package archive

import (
	"sync"
	"time"
)

const (
	// maxCommitGap is the longest that a shard waits for company, from the start of its last
	// commit. So it never waits on a quiet node, nor on a disk whose sync takes that long.
	maxCommitGap = 4 * time.Millisecond
	// maxLull ends the wait when no message has come for so long.
	maxLull = time.Millisecond
)

// pace tells the shards when to commit. On a fast disk a sync costs more CPU than its messages,
// so they wait for more; but publishers that wait for their answers send no more. So the shards
// expect, between them, as many messages as were lately unanswered at once. A lone publisher
// is all that is expected, and does not wait.
//
// The archive and its shards share it. The zero value is ready.
type pace struct {
	mu sync.Mutex
	// unanswered counts the messages that were passed to a shard, and gathered those of them
	// that are in a batch whose commit has not begun.
	unanswered, gathered, expected int
	lastGathered                   time.Time
	// held has a call for each shard that waits, and deadline is the earliest of theirs.
	held     []func()
	deadline time.Time
	timer    *time.Timer
}

// count notes messages that are passed to a shard or, if negative, answered.
func (p *pace) count(messages int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unanswered += messages
	p.expected = max(p.expected, p.unanswered)
}

// hold has commit called once, by the deadline. It is for a shard that has begun a batch. Commit must not block.
func (p *pace) hold(deadline time.Time, commit func()) {
	wait := time.Until(deadline)
	if wait <= 0 {
		commit()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.held) == 0 || deadline.Before(p.deadline) {
		p.deadline = deadline
	}
	p.held = append(p.held, commit)
}

// gather notes a message that has joined a batch. It follows any hold for that batch.
func (p *pace) gather() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gathered++
	p.lastGathered = time.Now()
	p.review(p.lastGathered)
}

// withdraw notes that a batch of so many messages waits no longer.
func (p *pace) withdraw(messages int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gathered -= messages
}

// review ends the wait of all shards, or else sees that the timer runs.
func (p *pace) review(now time.Time) {
	wait := min(p.deadline.Sub(now), maxLull-now.Sub(p.lastGathered))
	switch {
	case len(p.held) == 0:
	case wait <= 0 || p.gathered >= p.expected:
		p.release()
	case p.timer == nil:
		p.timer = time.AfterFunc(wait, p.onTimer)
	default:
		p.timer.Reset(wait)
	}
}

func (p *pace) onTimer() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.review(time.Now())
}

func (p *pace) release() {
	if p.timer != nil {
		p.timer.Stop()
	}
	for _, commit := range p.held {
		commit()
	}
	p.held, p.expected = p.held[:0], p.unanswered
}
