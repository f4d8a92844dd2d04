// Package test drives whole nodes from outside: real sockets, processes and clients.
package test

import (
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
