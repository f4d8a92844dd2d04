package roster

import (
	"cmp"
	"slices"

	"github.com/wakurouter/wakurouter/subscriptions"
)

// criteria is a subscription's, sorted. Most have a few, for which a map would weigh six times as much.
type criteria []criterion

type criterion struct {
	subscriptions.Criterion
	// after is the receive time after which it applies.
	after int64
}

func (c criterion) compare(other subscriptions.Criterion) int {
	return cmp.Or(cmp.Compare(c.ContentTopic, other.ContentTopic), cmp.Compare(c.PubsubTopic, other.PubsubTopic))
}

func (cs criteria) find(wanted subscriptions.Criterion) (after int64, held bool) {
	at, held := slices.BinarySearchFunc(cs, wanted, criterion.compare)
	if !held {
		return 0, false
	}
	return cs[at].after, true
}

// changed adds those that it lacks, and then removes.
func (cs criteria) changed(add map[subscriptions.Criterion]int64, remove []subscriptions.Criterion) criteria {
	next := slices.Grow(cs, len(add))
	for c, after := range add {
		if _, held := cs.find(c); !held {
			next = append(next, criterion{c, after})
		}
	}
	slices.SortFunc(next, func(a, b criterion) int { return a.compare(b.Criterion) })
	if len(remove) == 0 {
		return next
	}
	gone := make(subscriptions.Criteria, len(remove))
	for _, c := range remove {
		gone[c] = struct{}{}
	}
	return slices.Clone(slices.DeleteFunc(next, func(c criterion) bool {
		_, goes := gone[c.Criterion]
		return goes
	}))
}
