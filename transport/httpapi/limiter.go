package httpapi

import (
	"cmp"
	"net/netip"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"
)

const (
	defaultRequestRate = 100
	maxLimitedClients  = 4096
)

// clientLimiter holds a token bucket for each recent client. Nil allows everything.
type clientLimiter struct {
	rate    float64
	buckets *lru.Cache[netip.Addr, *rate.Limiter]
}

func newClientLimiter(perSecond float64) *clientLimiter {
	if perSecond < 0 {
		return nil
	}
	buckets, _ := lru.New[netip.Addr, *rate.Limiter](maxLimitedClients) // fails only on a size below 1
	return &clientLimiter{rate: cmp.Or(perSecond, defaultRequestRate), buckets: buckets}
}

func (l *clientLimiter) allow(client netip.Addr) bool {
	if l == nil {
		return true
	}
	bucket := rate.NewLimiter(rate.Limit(l.rate), max(1, int(2*l.rate)))
	if known, ok, _ := l.buckets.PeekOrAdd(client, bucket); ok {
		bucket = known
	}
	return bucket.Allow()
}
