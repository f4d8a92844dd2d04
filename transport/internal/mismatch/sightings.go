package mismatch

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	maxSightings = 256
	// rememberFor keeps a peer that has left, since nwaku hangs up as soon as it sees another cluster.
	rememberFor = 10 * time.Minute
	// maxWarnings keeps peers that each name another cluster from filling the page.
	maxWarnings = 3
	// The log gets logBurst lines at once, and then one in each logEvery.
	logBurst, logEvery = 5, time.Minute
)

// Sighting is a peer that does not match.
type Sighting struct {
	Mismatch
	Peer string
	// Named says that the operator has named the peer.
	Named bool
	// Connection ends when the peer leaves.
	Connection context.Context

	lastSeen time.Time
}

// Sightings remembers the latest of them, and tells the operator.
type Sightings struct {
	log     *slog.Logger
	logRate *rate.Limiter

	mu     sync.Mutex
	byPeer *simplelru.LRU[string, *Sighting]
}

// NewSightings returns an empty record.
func NewSightings(log *slog.Logger) *Sightings {
	byPeer, _ := simplelru.NewLRU[string, *Sighting](maxSightings, nil) // the size is above zero
	return &Sightings{log: log, logRate: rate.NewLimiter(rate.Every(logEvery), logBurst), byPeer: byPeer}
}

// Note replaces what was known of a peer. Without a Mismatch, it is forgotten.
func (s *Sightings) Note(seen Sighting) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if seen.Text == "" {
		s.byPeer.Remove(seen.Peer)
		return
	}
	before, known := s.byPeer.Peek(seen.Peer)
	if isNews := !known || before.Text != seen.Text; isNews && s.logRate.Allow() {
		s.log.Warn("a peer "+seen.Text, "peer", seen.Peer)
	}
	seen.lastSeen = time.Now()
	s.spareNamed()
	s.byPeer.Add(seen.Peer, &seen)
}

// spareNamed makes a stranger the next to be forgotten, since a named peer that stays connected is noted only once.
func (s *Sightings) spareNamed() {
	for range s.byPeer.Len() {
		peer, oldest, _ := s.byPeer.GetOldest()
		if !oldest.Named {
			return
		}
		s.byPeer.Get(peer)
	}
}

// Warnings names each sure mismatch of a named peer, or of as many peers as a tenth of those
// connected. A few strangers on a busy node are not its operator's mistake.
func (s *Sightings) Warnings(connected int) (warnings []*messages.Warning) {
	peers, named := s.count()
	texts := slices.SortedFunc(maps.Keys(peers), func(a, b string) int {
		return cmp.Or(named[b]-named[a], peers[b]-peers[a], cmp.Compare(a, b))
	})
	for _, text := range texts[:min(len(texts), maxWarnings)] {
		switch count := peers[text]; {
		case named[text] == 0 && count < min(connected/10, maxSightings/2):
		case count == 1:
			warnings = append(warnings, messages.Warnf("peer_mismatch", "a peer %s", text))
		default:
			warnings = append(warnings, messages.Warnf("peer_mismatch", "each of %d recent peers %s", count, text))
		}
	}
	return warnings
}

// count returns the number of peers, and of named ones, for each sure mismatch.
func (s *Sightings) count() (peers, named map[string]int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	peers, named = map[string]int{}, map[string]int{}
	for _, seen := range s.byPeer.Values() {
		if seen.Connection.Err() == nil {
			seen.lastSeen = time.Now()
		}
		if time.Since(seen.lastSeen) > rememberFor {
			s.byPeer.Remove(seen.Peer)
		} else if !seen.Likely {
			peers[seen.Text]++
			if seen.Named {
				named[seen.Text]++
			}
		}
	}
	return peers, named
}
