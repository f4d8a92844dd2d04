// Package limit has the rate and size limiters that every protocol shares.
package limit

import (
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

// maxKeys bounds the buckets that one limiter remembers. A forgotten key, the
// least recently used, starts again with a full bucket.
const maxKeys = 1 << 15

// Keyed is a token bucket for each key, such as a peer or an address. A nil
// *Keyed allows everything.
type Keyed struct {
	perSecond rate.Limit
	burst     int

	mu      sync.Mutex
	buckets *simplelru.LRU[string, *rate.Limiter]
}

// NewKeyed returns a limiter that allows each key a burst, refilled at perSecond.
func NewKeyed(perSecond float64, burst int) *Keyed {
	buckets, _ := simplelru.NewLRU[string, *rate.Limiter](maxKeys, nil) // fails only for a size under one
	return &Keyed{perSecond: rate.Limit(perSecond), burst: burst, buckets: buckets}
}

// Allow takes a token from the key's bucket, if it has one.
func (k *Keyed) Allow(key string) bool {
	if k == nil {
		return true
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	bucket, known := k.buckets.Get(key)
	if !known {
		k.forgetRested()
		bucket = rate.NewLimiter(k.perSecond, k.burst)
		k.buckets.Add(key, bucket)
	}
	return bucket.Allow()
}

// forgetRested drops the least recently used buckets that are full again, and so
// no different from new ones.
func (k *Keyed) forgetRested() {
	for {
		if _, oldest, some := k.buckets.GetOldest(); !some || oldest.Tokens() < float64(k.burst) {
			return
		}
		k.buckets.RemoveOldest()
	}
}

// Bytes counts what is held against a limit. The zero value holds nothing.
type Bytes struct {
	held atomic.Int64
}

// Take adds size, unless the sum would pass the limit.
func (b *Bytes) Take(size, limit int64) bool {
	if b.held.Add(size) > limit {
		b.held.Add(-size)
		return false
	}
	return true
}

// Release gives back what Take added.
func (b *Bytes) Release(size int64) { b.held.Add(-size) }

// Held returns the sum.
func (b *Bytes) Held() int64 { return b.held.Load() }
