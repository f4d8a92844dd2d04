package catchup

import (
	"bytes"
	"context"

	"github.com/wakurouter/wakurouter/messages"
)

// jump finds how far back from its End a peer has nothing. A listing gives no times, so it asks
// for the last hash before ever earlier ones: while that stays the same, nothing lies between.
// It goes a query at a time, so it can go on over another connection.
type jump struct {
	// The period is vacant in the topics that are done, and shrinks with each.
	period
	topics []string

	// last is the newest row of the first topic, once it is known. That has nothing from
	// high on, and something from low on.
	last              []byte
	low, high, stride int64
}

func (j *jump) isDone() bool { return len(j.topics) == 0 || j.isEmpty() }

func (j *jump) step(ctx context.Context, from Source) error {
	if j.last == nil {
		last, err := lastBefore(ctx, from, j.topics[0], j.End)
		if j.last, j.low, j.high, j.stride = last, j.Start, j.End, 0; err == nil && last == nil {
			j.topics = j.topics[1:]
		}
		return err
	}
	at := j.low                  // at first, since most topics have nothing in what is left
	if j.stride > 0 || at <= 1 { // an end of zero is none
		at = max(j.high-max(j.stride, day), j.low+(j.high-j.low)/2)
	}
	// Stores differ in whether a range includes its end.
	last, err := lastBefore(ctx, from, j.topics[0], at-1)
	if err != nil {
		return err
	}
	if j.stride = min(max(2*j.stride, day), j.End); bytes.Equal(last, j.last) {
		j.high = at
	} else {
		j.low = at
	}
	if j.high-j.low <= day {
		j.Start, j.topics, j.last = j.high, j.topics[1:], nil
	}
	return nil
}

// lastBefore returns the hash of a topic's newest message before a time, or nil.
func lastBefore(ctx context.Context, from Source, topic string, end int64) ([]byte, error) {
	page, err := onePage(ctx, from, &messages.Query{PubsubTopic: topic, End: end, Limit: 1, HashesOnly: true})
	if entries := page.GetEntries(); len(entries) > 0 {
		return entries[len(entries)-1].Hash, nil
	}
	return nil, err
}
