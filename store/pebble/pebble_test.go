package pebble_test

import (
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(t *testing.T, shards int) func() (store.Backend, error) {
		dir := filepath.Join(t.TempDir(), "history")
		return func() (store.Backend, error) { return pebble.Open(dir, small(nil, shards)) }
	})
}

func TestArchivesInMemoryAreSeparate(t *testing.T) {
	g := storetest.NewGenerator(1)
	entries := g.Entries(100)
	first, second := open(t, "", pebble.Options{}), open(t, "", pebble.Options{})
	storetest.Append(t, first, entries)
	storetest.Check(t, first, entries, g, 20)
	storetest.Check(t, second, nil, g, 0)
}

func TestCallsAfterCloseFail(t *testing.T) {
	entries := storetest.NewGenerator(1).Entries(1)
	backend := open(t, "", pebble.Options{Shards: 1})
	storetest.Append(t, backend, entries)
	closeBackend(t, backend)
	shard := backend.Shards()[0]
	_, appendErr := shard.Append(t.Context(), entries)
	_, scanErr := shard.Scan(t.Context(), storetest.Everything()[0])
	_, usageErr := shard.Usage(t.Context())
	_, trimErr := backend.Trim(t.Context(), store.Retention{Age: 1}, at(1<<40))
	if appendErr == nil || scanErr == nil || usageErr == nil || trimErr == nil {
		t.Fatalf("after Close: append %v, scan %v, usage %v, trim %v", appendErr, scanErr, usageErr, trimErr)
	}
}
