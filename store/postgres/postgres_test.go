//go:build unix

package postgres

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// atEpoch makes generated entries recent, so that they fill several partitions.
func atEpoch() Options {
	return Options{now: func() time.Time { return time.Unix(0, storetest.Epoch) }}
}

func open(tb testing.TB, url string) *Backend {
	tb.Helper()
	backend, err := Open(tb.Context(), url, atEpoch())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = backend.Close() })
	return backend
}

func TestConformance(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	storetest.Run(t, func(t *testing.T, _ int) func() (store.Backend, error) {
		url := server.NewDatabase(t)
		return func() (store.Backend, error) { return Open(t.Context(), url, atEpoch()) }
	})
}
