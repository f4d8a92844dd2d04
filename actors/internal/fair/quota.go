package fair

import (
	"cmp"
	"math"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	day = 24 * time.Hour
	// quotaFade is how much of its daily quota an address may use at once: six hours' worth.
	quotaFade = 6 * time.Hour
	// An address may add one archiveShare of the archive in a day. With what it may add at once,
	// and a bridge that stores each message twice, that stays under two thirds.
	archiveShare = 4
	// unboundedBytes stands in for the size of an archive that has no bound on it.
	unboundedBytes = 10_000_000_000
	// rowOverhead, with the overhead in a message's weight, covers its rows and indexes in either backend.
	rowOverhead = 800
)

// Quota bounds what one address adds to history. Its zero value bounds nothing.
type Quota struct {
	// PerDay is in bytes of disk.
	PerDay int64
	// LeastCost is the least that a message counts for.
	LeastCost int64
}

// QuotaFor returns the quota that the operator has set or, if that is zero, one that suits the
// bounds of the archive. A negative setting lifts it.
func QuotaFor(setting int64, bounds store.Retention) Quota {
	switch {
	case setting < 0:
		return Quota{}
	case setting > 0:
		return Quota{PerDay: setting}
	}
	size := cmp.Or(bounds.Bytes, unboundedBytes)
	quota := Quota{PerDay: max(size/archiveShare, 1)}
	if bounds.Messages > 0 { // a message then takes one of so many places, however small it is
		quota.LeastCost = size / bounds.Messages
	}
	return quota
}

// costOf adds a third to a message's weight, for the pages that a database cannot fill.
func (q Quota) costOf(weight int64) float64 {
	return float64(max(weight+weight/3+rowOverhead, q.LeastCost))
}

// allowance is the highest balance. One that stays there fades by PerDay in a day.
func (q Quota) allowance() float64 { return float64(q.PerDay) * float64(quotaFade) / float64(day) }

// spending applies a quota.
type spending struct {
	quota func() Quota
	began time.Time

	mu       sync.Mutex
	accounts accounts
	// The latest refusals. That of a relay peer is kept apart, since only the warning tells of it.
	published, relayed overdraft
}

// overdraft is an address that is refused until an instant.
type overdraft struct {
	network netip.Prefix
	until   instant
}

// spend returns what it has charged for a message of a weight. A peer may use no more than it leaves
// of its address's allowance. So one greedy peer leaves half to its neighbours, two leave a third,
// and all give way as the neighbours use theirs.
func (s *spending) spend(sender Sender, weight int64, origin messages.Origin) (cost float64, err error) {
	quota := s.quota()
	if quota.PerDay == 0 {
		return 0, nil
	}
	cost = quota.costOf(weight)
	// A message that is too large for any allowance passes when little has been used.
	most := max(quota.allowance()-2*cost, quota.allowance()/2)

	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.began)
	address, peer := s.accounts.balances(sender, now)
	if address+peer <= most {
		s.accounts.charge(sender, cost, now)
		return cost, nil
	}
	wait := time.Duration(float64(quotaFade)*math.Log((address+peer)/most)).Truncate(time.Minute) + time.Minute
	if latest := (overdraft{sender.network, now + wait}); origin == messages.Origin_ORIGIN_RELAY {
		s.relayed = latest
	} else {
		s.published = latest
	}
	return 0, refusal(wait, "this sender has used its quota of the node's history")
}

func (s *spending) refund(sender Sender, cost float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accounts.charge(sender, -cost, time.Since(s.began))
}

func (s *spending) warnings() []*messages.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.began)
	return append(
		s.relayed.warnings(now, "it is a relay peer, so name it with --peer if its traffic is wanted"),
		s.published.warnings(now, "raise address-quota if that is real use")...)
}

func (o overdraft) warnings(now instant, cure string) []*messages.Warning {
	if now >= o.until {
		return nil
	}
	address := strings.TrimSuffix(o.network.String(), "/32")
	return []*messages.Warning{messages.Warnf("quota_refusing", "messages from %s are refused, since it has used its quota of history: %s", address, cure)}
}
