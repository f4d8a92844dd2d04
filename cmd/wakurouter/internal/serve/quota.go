package serve

import (
	"fmt"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// quota is a size, auto or off, as actors.Limits has it.
type quota units.Size

const (
	autoQuota, noQuota quota = 0, -1
	// leastQuota catches a number whose unit was left out.
	leastQuota units.Size = 1e6
)

func (q *quota) UnmarshalText(raw []byte) error {
	switch text := strings.TrimSpace(string(raw)); {
	case isOff(text):
		*q = noQuota
	case strings.EqualFold(text, "auto"):
		*q = autoQuota
	default:
		size, err := units.ParseSize(text)
		if *q = quota(size); err == nil && size < leastQuota {
			return fmt.Errorf("must be auto, off or at least %v, not %v", leastQuota, size)
		}
		return err
	}
	return nil
}

func (q quota) String() string {
	switch q {
	case autoQuota:
		return "auto"
	case noQuota:
		return off
	}
	return units.Size(q).String()
}
