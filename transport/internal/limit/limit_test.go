package limit

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyKeysThatHaveRestedAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := NewKeyed(1, 1)
		for i := range 100 {
			k.Allow(strconv.Itoa(i))
		}
		<-time.After(time.Second)
		if !k.Allow("greedy") || !k.Allow("other") || k.Allow("greedy") || k.buckets.Len() != 2 {
			t.Errorf("%d buckets are kept, or a spent one was refilled", k.buckets.Len())
		}
	})
}
