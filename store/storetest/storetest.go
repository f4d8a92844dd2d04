// Package storetest checks that a store.Backend keeps the promises on which a node relies.
// The embedded backend and PostgreSQL's pass the same suite.
package storetest

import (
	"testing"

	"github.com/wakurouter/wakurouter/store"
	suite "github.com/wakurouter/wakurouter/store/internal/storetest"
)

// Run runs the suite as subtests of t, one after another.
//
// Each calls create for a new, empty archive, and gets the function that opens it. A backend
// may choose a shard count other than the one asked for. The suite closes what it opens, and
// then may open the archive again, which must still hold all that it took.
//
// Entries are dated in 2023 and earlier, so a backend must remove none but in Trim. The archives
// are small, and there a trim by age or count must be exact. Notes are checked if the backend is
// a store.Notebook. What a crash or a power cut leaves behind is not checked.
func Run(t *testing.T, create func(t *testing.T, shards int) (open func() (store.Backend, error))) {
	t.Helper()
	suite.Run(t, create)
}
