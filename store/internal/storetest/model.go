package storetest

import (
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Expected returns the keys that a scan of a shard holding the entries must
// find, without regard for speed.
func Expected(entries []*messages.Entry, scan store.Scan) []store.Key {
	direction := -1
	if scan.Forward {
		direction = 1
	}
	var keys []store.Key
	for _, entry := range entries {
		if scan.Admits(entry) {
			keys = append(keys, store.KeyOf(entry, scan.Order))
		}
	}
	slices.SortFunc(keys, func(a, b store.Key) int { return direction * a.Compare(b) })
	return keys[:min(len(keys), scan.Limit)]
}
