//go:build !unix

package loadtest

import "time"

// ownCPU is unknown here.
func ownCPU() time.Duration { return 0 }
