//go:build !unix

package serve

import "github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"

// isHeld cannot ask about the lock here, so the file of addresses decides.
func isHeld(textfile.Path) bool { return true }

func checkKeyOwner(textfile.Path) error { return nil }
