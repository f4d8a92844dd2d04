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
	storetest.Run(t, func(t *testing.T, shards int) func() (store.Backend, error) {
		dir := filepath.Join(t.TempDir(), "history")
		return func() (store.Backend, error) { return pebble.Open(dir, pebble.Options{Shards: shards}) }
	})
}
