package harness

import (
	"os"
	"testing"
	"time"
)

// Patience is how long a test waits for anything. It is long, for busy machines.
const Patience = time.Minute

// Eventually polls until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll, deadline := time.NewTicker(5*time.Millisecond), time.Now().Add(Patience)
	defer poll.Stop()
	for !holds() {
		if now := <-poll.C; now.After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Receive returns the next value of a channel.
func Receive[T any](t testing.TB, from <-chan T, what string) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(Patience):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

// Missing skips a test for want of a tool, or fails it in CI, where all must run.
func Missing(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}
