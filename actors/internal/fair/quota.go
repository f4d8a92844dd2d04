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
// bounds of the archive. A negative setting lifts it, and a node without history needs none.
func QuotaFor(setting int64, history store.Backend, bounds store.Retention) Quota {
	switch {
	case history == nil || setting < 0:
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
	Quota
	began time.Time

	mu       sync.Mutex
	accounts accounts
	// latest is the last refusal, which holds until an instant.
	latest struct {
		network netip.Prefix
		relayed bool
		until   instant
	}
}

// spend lets a peer use no more than it leaves of its address's allowance. So one greedy peer
// leaves half to its neighbours, two leave a third, and all give way as the neighbours use theirs.
func (s *spending) spend(sender Sender, cost float64, origin messages.Origin) *messages.Failure {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.began)
	address, peer := s.accounts.balances(sender, now)
	// A message that is too large for any allowance passes when little has been used.
	most := max(s.allowance()-2*cost, s.allowance()/2)
	if address+peer <= most {
		s.accounts.charge(sender, cost, now)
		return nil
	}
	wait := time.Duration(float64(quotaFade)*math.Log((address+peer)/most)).Truncate(time.Minute) + time.Minute
	s.latest.network, s.latest.relayed, s.latest.until = sender.network, origin == messages.Origin_ORIGIN_RELAY, now+wait
	return refusal(wait, "this sender has used its quota of the node's history")
}

func (s *spending) refund(sender Sender, cost float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accounts.charge(sender, -cost, time.Since(s.began))
}

func (s *spending) warnings() []*messages.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.began) >= s.latest.until {
		return nil
	}
	cure := "raise address-quota if that is real use"
	if s.latest.relayed {
		cure = "it is a relay peer, so name it with --peer if its traffic is wanted"
	}
	address := strings.TrimSuffix(s.latest.network.String(), "/32")
	return []*messages.Warning{messages.Warnf("quota_refusing", "messages from %s are refused, since it has used its quota of history: %s", address, cure)}
}
