//go:build !unix

package loadtest

import (
	"math"
	"time"
)

func descriptorLimit() uint64 { return math.MaxUint64 }

// ownCPU is unknown here.
func ownCPU() time.Duration { return 0 }
