package limit

import (
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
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

func TestRequestsWaitInLineWithinTheirPatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, began := NewKeyed(10, 5), time.Now()
		var served atomic.Int64
		var requests sync.WaitGroup
		for range 100 {
			requests.Go(func() {
				if k.Wait(t.Context(), "peer", time.Second) {
					served.Add(1)
				}
			})
		}
		if requests.Wait(); served.Load() != 15 || time.Since(began) != time.Second {
			t.Errorf("%d were served in %v", served.Load(), time.Since(began))
		}
	})
}

func TestARefundStretchesABucketButNeverOverfillsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, served := NewKeyed(1, 2), 0
		for k.Refund("peer", 100); k.Allow("peer"); served++ {
			k.Refund("peer", 0.75)
		}
		if served != 5 {
			t.Errorf("%d were served", served)
		}
	})
}

func TestWhatCountsAsOneAddress(t *testing.T) {
	for address, want := range map[string]string{
		"192.0.2.7": "192.0.2.7/32", "::ffff:192.0.2.7": "192.0.2.7/32", "2001:db8:0:1ff::1": "2001:db8:0:100::/56", "fe80::1%eth0": "fe80::/56",
	} {
		if got := NetworkOf(netip.MustParseAddr(address)); got.String() != want {
			t.Errorf("%s counts as %v, want %s", address, got, want)
		}
	}
}
