package pebble

import (
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
)

// hashFilter is a Bloom filter of tableHashes alone, the only table that is
// asked for keys it lacks. Filters of all keys would crowd the cache.
type hashFilter struct{ bloom.FilterPolicy }

func filtered(key []byte) bool { return len(key) > 0 && key[0] == tableHashes }

func (hashFilter) Name() string { return "wakurouter.hashes" }

func (f hashFilter) MayContain(kind pebble.FilterType, filter, key []byte) bool {
	return !filtered(key) || f.FilterPolicy.MayContain(kind, filter, key)
}

func (f hashFilter) NewWriter(kind pebble.FilterType) pebble.FilterWriter {
	return hashFilterWriter{f.FilterPolicy.NewWriter(kind)}
}

type hashFilterWriter struct{ pebble.FilterWriter }

func (w hashFilterWriter) AddKey(key []byte) {
	if filtered(key) {
		w.FilterWriter.AddKey(key)
	}
}
