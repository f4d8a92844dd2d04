// Package catchup copies into a node's history what another node has and it lacks:
// once, for a backfill, or again and again, from the node's store peers.
package catchup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	lookUpTimeout = 30 * time.Second
	// A write that the node is too busy for is tried so often, and so far apart.
	writeTries = 20
	writePause = 250 * time.Millisecond
	// maxWriteBytes keeps a page of large messages from crowding live publishers out.
	maxWriteBytes = 4 << 20
)

// Archive is the history that is filled.
type Archive struct {
	// Service takes the messages, so that they meet the same checks as all others.
	Service   transport.Service
	Store     store.Backend
	Retention func() store.Retention
	// HasFilled reports whether the bound on count or size has been reached.
	HasFilled func(context.Context) bool
	// Topics are the pubsub topics to copy.
	Topics []string
	// Live means that the node should have had the messages by relay, so that its
	// subscribers are owed them.
	Live bool
	// Refused is told of the messages that Service refuses for good.
	Refused *Refused

	// filedAt has the times at which to file undated messages. Any other is filed as of now.
	filedAt map[messages.Hash]int64
}

// timesOf returns the time of each of the hashes that is stored. It finds no Waku v1 envelope.
func (a Archive) timesOf(ctx context.Context, hashes []messages.Hash) (map[messages.Hash]int64, error) {
	return a.timesUnder(ctx, "", hashes)
}

// timesUnder looks only under one pubsub topic, unless that is empty.
func (a Archive) timesUnder(ctx context.Context, pubsubTopic string, hashes []messages.Hash) (map[messages.Hash]int64, error) {
	times := make(map[messages.Hash]int64, len(hashes))
	if len(hashes) == 0 {
		return times, nil
	}
	matches, err := a.scan(ctx, store.Scan{PubsubTopic: pubsubTopic, Hashes: hashes, Limit: len(hashes)})
	for _, match := range matches {
		times[match.Hash] = match.Time
	}
	return times, err
}

// scan returns the first matches of each shard, at any time.
func (a Archive) scan(ctx context.Context, scan store.Scan) (matches []store.Match, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookUpTimeout)
	defer cancel()
	scan.End, scan.Forward = math.MaxInt64, true
	for _, shard := range a.Store.Shards() {
		found, err := shard.Scan(ctx, scan)
		if err != nil {
			return nil, fmt.Errorf("cannot read the local history: %w", err)
		}
		matches = append(matches, found...)
	}
	return matches, nil
}

// horizon returns the time before which a message would only be trimmed again.
// Without it, a peer that keeps more would be copied from for ever.
func (a Archive) horizon(ctx context.Context, now time.Time) (horizon int64, err error) {
	horizon, err = a.fullBefore(ctx)
	if age := a.Retention().Age; age > 0 {
		horizon = max(horizon, now.UnixNano()-int64(age))
	}
	return horizon, err
}

// fullBefore returns the time before which the bounds on count and size leave no room, or zero.
func (a Archive) fullBefore(ctx context.Context) (int64, error) {
	bounds := a.Retention()
	var total store.Usage
	for _, shard := range a.Store.Shards() {
		usage, err := shard.Usage(ctx)
		if err != nil {
			return 0, fmt.Errorf("the local history cannot take writes: %w", err)
		}
		total.Messages, total.Bytes = total.Messages+usage.Messages, total.Bytes+usage.Bytes
	}
	// A trim may leave the archive well under a bound, but only a loss leaves it half empty.
	full := func(used, bound int64) bool { return bound > 0 && used > bound/2 && (a.HasFilled(ctx) || used > bound) }
	if !full(total.Messages, bounds.Messages) && !full(total.Bytes, bounds.Bytes) {
		return 0, nil
	}
	oldest, err := a.oldest(ctx)
	return oldest + 1, err // others of that very time may have been trimmed
}

// Horizon is that time as of now.
func (a Archive) Horizon(ctx context.Context) (int64, error) { return a.horizon(ctx, time.Now()) }

// Add stores entries that a peer has sent unasked, and returns how many the node kept. Only those
// from a named peer are pushed.
func (a Archive) Add(ctx context.Context, entries []*messages.Entry, fromNamed bool) (kept int, err error) {
	a.Live = fromNamed
	return a.add(ctx, entries)
}

// oldest returns the time of the oldest message, and zero if there is none.
func (a Archive) oldest(ctx context.Context) (oldest int64, err error) {
	for _, topic := range []string{"", messages.MailTopic} {
		firsts, err := a.scan(ctx, store.Scan{PubsubTopic: topic, Limit: 1})
		if err != nil {
			return 0, err
		}
		for _, first := range firsts {
			oldest = min(first.Time, cmp.Or(oldest, first.Time))
		}
	}
	return oldest, nil
}

// add stores the entries, and returns how many the node kept. It refuses some for
// good, such as those that are invalid or past its retention.
func (a Archive) add(ctx context.Context, entries []*messages.Entry) (kept int, err error) {
	for len(entries) > 0 && err == nil {
		var count, stored int
		for size := 0; count < len(entries) && size < maxWriteBytes; count++ {
			size += proto.Size(entries[count].Message)
		}
		stored, err = a.write(ctx, entries[:count])
		kept, entries = kept+stored, entries[count:]
	}
	return kept, err
}

func (a Archive) write(ctx context.Context, entries []*messages.Entry) (kept int, err error) {
	for try := 1; ; try++ {
		stored, again, err := a.publish(ctx, entries)
		if kept, entries = kept+stored, again; len(again) == 0 {
			return kept, err
		}
		if try == writeTries {
			return kept, fmt.Errorf("cannot write to the local history: %w", err)
		}
		select {
		case <-time.After(writePause):
		case <-ctx.Done():
			return kept, ctx.Err()
		}
	}
}

// publish hands all the entries over at once, so that they share a commit.
func (a Archive) publish(ctx context.Context, entries []*messages.Entry) (stored int, again []*messages.Entry, err error) {
	type outcome struct {
		entry     *messages.Entry
		published *messages.Published
		err       error
	}
	outcomes := make(chan outcome, len(entries))
	for _, entry := range entries {
		request := &messages.Publish{PubsubTopic: entry.PubsubTopic, Message: entry.Message, Origin: messages.Origin_ORIGIN_BACKFILL, Missed: a.Live}
		if at := a.filedAt[messages.Hash(entry.Hash)]; at != 0 && entry.Message.Timestamp == 0 {
			request.FiledAt, request.Missed = at, false
		}
		a.Service.Publish(request, func(published *messages.Published, err error) { outcomes <- outcome{entry, published, err} })
	}
	for range entries {
		select {
		case o := <-outcomes:
			switch code := messages.AsFailure(o.err).GetCode(); {
			case o.err == nil && o.published.GetNotStored() == "":
				stored++
			case code == messages.Code_CODE_TOO_LARGE:
				a.Refused.note("", messages.Hash(o.entry.Hash), tooLarge, o.err)
			case code == messages.Code_CODE_INVALID_MESSAGE:
				a.Refused.note("", messages.Hash(o.entry.Hash), invalid, o.err)
			case code >= messages.Code_CODE_TOO_MANY_REQUESTS:
				again, err = append(again, o.entry), o.err
			}
		case <-ctx.Done():
			return stored, nil, ctx.Err()
		}
	}
	return stored, again, err
}

func isRefusal(err error) bool {
	_, is := errors.AsType[*messages.Failure](err)
	return is
}
