package catchup

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

// Following is all the followers. A tree of store peers may add and remove some.
type Following struct {
	stop    context.CancelFunc
	running sync.WaitGroup

	mu        sync.Mutex
	standings []*standing
}

// Stop returns once the archive is no longer in use.
func (f *Following) Stop() {
	f.stop()
	f.running.Wait()
}

func (f *Following) show(s *standing) (hide func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.standings = append(f.standings, s)
	slices.SortFunc(f.standings, func(a, b *standing) int { return cmp.Compare(a.address, b.address) })
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.standings = slices.DeleteFunc(f.standings, func(other *standing) bool { return other == s })
	}
}

// Warnings tells of the peers that are down, or that the archive is behind.
func (f *Following) Warnings() (warnings []*messages.Warning) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.standings {
		warnings = append(warnings, s.warnings()...)
	}
	return warnings
}

// Status describes each peer.
func (f *Following) Status() (peers []*messages.StorePeerStatus) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range f.standings {
		peers = append(peers, s.status())
	}
	return peers
}
