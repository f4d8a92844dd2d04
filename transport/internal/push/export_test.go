package push

import "time"

// Idle makes it seem that the kept stream's last push was so long ago.
func (l *Link) Idle(since time.Duration) { l.current.kept.used = time.Now().Add(-since) }

// StopConfirmTimer leaves the pushes sent so far to be confirmed by other means.
func (l *Link) StopConfirmTimer() {
	l.confirmer.mu.Lock()
	defer l.confirmer.mu.Unlock()
	l.confirmer.timer.Stop()
}
