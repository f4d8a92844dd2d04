package ranges

import (
	"context"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/store"
)

// A lane's pages grow, since most reads are short and a few are of the whole archive.
const firstPage, lastPage = 128, 4096

// reader walks the items of a scope in one range, in order. A scan tells no topic,
// so it merges a lane for each pubsub topic and shard.
type reader struct {
	within Range
	lanes  []*lane
	ahead  []Item
}

type lane struct {
	shard store.Shard
	scan  store.Scan
	page  []store.Match
	ended bool
}

func newReader(backend store.Backend, scope Scope, within Range, pageSize int) *reader {
	r, shards := &reader{within: within}, backend.Shards()
	scan := store.Scan{Forward: true, Start: within.From.Time, End: within.To.Time, After: justBefore(within.From), Limit: pageSize}
	if within.To != At(within.To.Time) && scan.End < math.MaxInt64 {
		scan.End++
	}
	for number, shard := range shards {
		scan.ContentTopics = slices.DeleteFunc(slices.Clone(scope.ContentTopics), func(topic string) bool {
			return store.ShardOf(topic, len(shards)) != number
		})
		if within.IsEmpty() || len(scan.ContentTopics) == 0 && len(scope.ContentTopics) > 0 {
			continue
		}
		for _, scan.PubsubTopic = range scope.PubsubTopics {
			r.lanes = append(r.lanes, &lane{shard: shard, scan: scan})
		}
	}
	return r
}

// justBefore returns the key after which a scan begins with an item, or nil if its time says as much.
func justBefore(item Item) *store.Key {
	key := &store.Key{Time: item.Time, Hash: item.Hash}
	for i := len(key.Hash) - 1; i >= 0; i-- {
		if key.Hash[i]--; key.Hash[i] != 0xff {
			return key
		}
	}
	return nil
}

// peek returns up to count of the next items, of those before a place. They are valid until skip.
func (r *reader) peek(ctx context.Context, count int, before Item) ([]Item, error) {
	for len(r.ahead) < count && (len(r.ahead) == 0 || r.ahead[len(r.ahead)-1].Before(before)) {
		if more, err := r.advance(ctx); err != nil {
			return nil, err
		} else if !more {
			break
		}
	}
	end, _ := slices.BinarySearchFunc(r.ahead, before, Item.Compare)
	return r.ahead[:min(end, count)], nil
}

func (r *reader) skip(count int) { r.ahead = slices.Delete(r.ahead, 0, count) }

func (r *reader) advance(ctx context.Context) (more bool, err error) {
	var first *lane
	for _, l := range r.lanes {
		if len(l.page) == 0 && !l.ended {
			if err := l.turnPage(ctx); err != nil {
				return false, err
			}
		}
		if len(l.page) > 0 && (first == nil || l.page[0].Compare(first.page[0].Key) < 0) {
			first = l
		}
	}
	if first == nil {
		return false, nil
	}
	item := Item{first.page[0].Time, first.page[0].Hash}
	if !item.Before(r.within.To) {
		return false, nil
	}
	first.page, r.ahead = first.page[1:], append(r.ahead, item)
	return true, nil
}

func (l *lane) turnPage(ctx context.Context) (err error) {
	if l.page, err = l.shard.Scan(ctx, l.scan); err != nil {
		return err
	}
	if l.ended = len(l.page) < l.scan.Limit; !l.ended {
		l.scan.After, l.scan.Limit = new(l.page[len(l.page)-1].Key), min(2*l.scan.Limit, lastPage)
	}
	return nil
}
