package main

import (
	"testing"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/storetest"
)

func TestMemory(t *testing.T) {
	storetest.Run(t, func(*testing.T, int) func() (store.Backend, error) {
		archive := newMemory() // a real backend makes a folder or a database here
		return func() (store.Backend, error) { return archive, nil }
	})
}
