// Package limit has the limits on rate, size and progress that every protocol shares.
package limit

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// maxKeys bounds the buckets that one limiter remembers. A forgotten key, the
// least recently used, starts again with a full bucket.
const maxKeys = 1 << 15

// Keyed is a token bucket for each key, such as a peer or an address. A nil
// *Keyed allows everything.
type Keyed struct {
	perSecond, burst float64

	mu      sync.Mutex
	buckets *simplelru.LRU[string, *bucket]
}

// bucket stands in for rate.Limiter, which cannot take part of a token back.
type bucket struct {
	// tokens is what it held at a time. It is negative while requests wait.
	tokens float64
	at     time.Time
}

// NewKeyed returns a limiter that allows each key a burst, refilled at perSecond.
func NewKeyed(perSecond float64, burst int) *Keyed {
	buckets, _ := simplelru.NewLRU[string, *bucket](maxKeys, nil) // fails only for a size under one
	return &Keyed{perSecond: perSecond, burst: float64(burst), buckets: buckets}
}

// Allow takes a token from the key's bucket, if it has one.
func (k *Keyed) Allow(key string) bool {
	_, allowed := k.reserve(key, 0)
	return allowed
}

// Wait is Allow, but waits for a token that is due within patience.
func (k *Keyed) Wait(ctx context.Context, key string, patience time.Duration) bool {
	wait, allowed := k.reserve(key, patience)
	if wait == 0 {
		return allowed
	}
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}

// Refund gives back part of a token, for a request that turned out to be cheap.
func (k *Keyed) Refund(key string, part float64) {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.bucketOf(key).tokens += part
}

func (k *Keyed) reserve(key string, patience time.Duration) (wait time.Duration, allowed bool) {
	if k == nil {
		return 0, true
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	b := k.bucketOf(key)
	seconds := max(1-b.tokens, 0) / k.perSecond
	if seconds > patience.Seconds() {
		return 0, false
	}
	b.tokens--
	return time.Duration(seconds * float64(time.Second)), true
}

func (k *Keyed) bucketOf(key string) *bucket {
	now := time.Now()
	b, known := k.buckets.Get(key)
	if !known {
		k.forgetRested(now)
		b = &bucket{k.burst, now}
		k.buckets.Add(key, b)
	}
	*b = bucket{k.tokensIn(b, now), now}
	return b
}

func (k *Keyed) tokensIn(b *bucket, now time.Time) float64 {
	return min(b.tokens+now.Sub(b.at).Seconds()*k.perSecond, k.burst)
}

// forgetRested drops the least recently used buckets that are full again, and so
// no different from new ones.
func (k *Keyed) forgetRested(now time.Time) {
	for {
		if _, oldest, some := k.buckets.GetOldest(); !some || k.tokensIn(oldest, now) < k.burst {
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
