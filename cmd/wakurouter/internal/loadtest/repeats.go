package loadtest

import "time"

const (
	// repeatWindow is how long before a fault a push may have been received, and yet come again.
	repeatWindow = 5 * time.Second
	// receiptsKept covers the window before a restart that a peer notices only at its end.
	receiptsKept = repeatWindow + 2*childStopTimeout
)

// repeats knows which pushes a peer may get again: once for each fault, those that it
// received in the window before it.
type repeats struct {
	recent  []receipt
	allowed spans
}

type receipt struct {
	number uint64
	at     time.Duration
}

// note records a push, and reports whether a fault allows it as a repeat.
func (r *repeats) note(number uint64, at time.Duration) (allowed bool) {
	for len(r.recent) > 0 && r.recent[0].at < at-receiptsKept {
		r.recent = r.recent[1:]
	}
	r.recent = append(r.recent, receipt{number, at})
	return r.allowed.remove(number)
}

// fault is called once the connection that it ended delivers no more.
func (r *repeats) fault(began time.Duration) {
	for _, push := range r.recent {
		if push.at >= began-repeatWindow {
			r.allowed.add(push.number)
		}
	}
}
