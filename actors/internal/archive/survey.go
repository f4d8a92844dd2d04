package archive

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// measure returns the size of all shards. One that cannot take writes may still know its own.
func measure(ctx context.Context, backend store.Backend) (total store.Usage, err error) {
	for _, shard := range backend.Shards() {
		usage, err := shard.Usage(ctx)
		if err != nil && usage == (store.Usage{}) {
			return total, err
		}
		total.Messages, total.Bytes = total.Messages+usage.Messages, total.Bytes+usage.Bytes
	}
	return total, nil
}

// span returns the time of the oldest message, and when the newest came. Both are zero if there is none.
func span(ctx context.Context, backend store.Backend) (oldest, newest int64, err error) {
	for _, shard := range backend.Shards() {
		for _, scan := range []store.Scan{
			{Forward: true}, {Order: messages.Order_ORDER_RECEIVED_DIGEST},
			{PubsubTopic: messages.MailTopic, Forward: true}, {PubsubTopic: messages.MailTopic},
		} {
			scan.End, scan.Limit = math.MaxInt64, 1
			ends, err := shard.Scan(ctx, scan)
			if err != nil {
				return 0, 0, err
			}
			for _, end := range ends {
				oldest, newest = min(cmp.Or(oldest, end.Time), end.Time), max(newest, end.Time)
			}
		}
	}
	return oldest, newest, nil
}

// between returns about how many messages are from one time up to another, and of how many.
func between(ctx context.Context, backend store.Backend, from, to time.Time) (count, total int64, err error) {
	usage, err := measure(ctx, backend)
	if err != nil {
		return 0, 0, err
	}
	beforeFrom, fromErr := older(ctx, backend, from, usage.Messages)
	beforeTo, toErr := older(ctx, backend, to, usage.Messages)
	return beforeTo - beforeFrom, usage.Messages, cmp.Or(fromErr, toErr)
}

// counter is a backend that can tell about how many of its entries are older than a time.
type counter interface {
	Older(ctx context.Context, t time.Time) (int64, error)
}

// older asks the backend. Of one that cannot tell, it takes the messages to be spread evenly.
func older(ctx context.Context, backend store.Backend, t time.Time, total int64) (int64, error) {
	if backend, counts := backend.(counter); counts {
		count, err := backend.Older(ctx, t)
		return min(count, total), err
	}
	oldest, newest, err := span(ctx, backend)
	share := float64(t.UnixNano()-oldest) / float64(newest-oldest+1)
	return int64(min(max(share, 0), 1) * float64(total)), err
}
