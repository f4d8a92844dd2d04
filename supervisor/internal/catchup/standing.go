package catchup

import (
	"strings"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// downAfter lets a peer restart without a warning.
	downAfter = 10 * time.Second
	// A follower is behind when it has finished no round for so many intervals.
	behindAfterIntervals = 4
)

// standing is how one follower is doing. Only it writes, and anyone may read.
type standing struct {
	address  string
	interval time.Duration

	mu sync.Mutex
	// lastRound is when one was last finished, or else when following began.
	lastRound time.Time
	// failure is the last since then, and failingSince the time of the first.
	failure                error
	failingSince, failedAt time.Time
	// lastProgress is when a page was last compared.
	lastProgress time.Time
	method       method
	agreed       time.Time
}

// method is how a peer is followed, as the status names it.
type method string

const (
	bySync    method = "sync"
	byListing method = "store v3"
)

// setMethod reports whether that is a change.
func (s *standing) setMethod(m method) (changed bool) {
	s.change(func() { changed, s.method = s.method != m, m })
	return changed
}

func (s *standing) agreedAsOf(t time.Time) { s.change(func() { s.agreed = t }) }

func (s *standing) status() *messages.StorePeerStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := &messages.StorePeerStatus{Address: s.address, Method: string(s.method)}
	if !s.agreed.IsZero() {
		status.AgreedAt = s.agreed.UnixNano()
	}
	if s.failure != nil && s.lastProgress.Before(s.failedAt) {
		status.Problem = strings.ToValidUTF8(s.failure.Error(), "?")
	}
	return status
}

func (s *standing) change(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *standing) finishedRound() { s.change(func() { s.lastRound, s.failure = time.Now(), nil }) }

func (s *standing) progressed() { s.change(func() { s.lastProgress = time.Now() }) }

func (s *standing) failed(err error) {
	s.change(func() {
		if s.failure == nil {
			s.failingSince = time.Now()
		}
		s.failure, s.failedAt = err, time.Now()
	})
}

func (s *standing) warnings() []*messages.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch since := time.Since(s.lastRound); {
	case s.failure != nil && min(time.Since(s.failingSince), time.Since(s.lastProgress)) > downAfter:
		return []*messages.Warning{messages.Warnf("store_peer_down", "cannot catch up from store peer %s: %.300v", s.address, s.failure)}
	case since > downAfter+behindAfterIntervals*s.interval:
		return []*messages.Warning{messages.Warnf("catch_up_behind",
			"no comparison with store peer %s has finished for %v, so history may have gaps", s.address, since.Round(time.Second))}
	}
	return nil
}
