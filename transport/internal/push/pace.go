package push

import (
	"time"

	"golang.org/x/time/rate"
)

const (
	// go-waku resets pushes beyond 15 a second with a burst of 20. The slack is
	// for pushes that the network delays and then delivers together.
	pacedRate  = 14
	pacedBurst = 14
	// tellingResets is how many resets show a habit.
	tellingResets = 3
)

// dropsPushes finds go-waku under another name: it closes the streams that it
// reads, and resets the rest.
func (l *Link) dropsPushes() bool {
	return l.resets.Load() >= tellingResets && l.closesStreams()
}

// awaitPace waits until a paced client can take a push, and returns how many.
func (l *Link) awaitPace() (int, error) {
	if l.pace == nil {
		l.pace = rate.NewLimiter(pacedRate, pacedBurst)
		if !l.profile.paced {
			l.spendBurst() // It has just had more than one.
		}
	}
	tokens := l.pace.Tokens()
	if tokens >= 1 {
		return int(tokens), nil
	}
	return 1, l.pause(time.Duration((1-tokens)/pacedRate*float64(time.Second)), nil)
}

// spendBurst is for a client that has shown that it has no burst left.
func (l *Link) spendBurst() {
	if l.pace != nil {
		l.pace.ReserveN(time.Now(), max(int(l.pace.Tokens()), 0))
	}
}
