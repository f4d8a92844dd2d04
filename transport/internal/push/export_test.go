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

// SetReadTime changes how long a client gets to read what it has answered for.
func (l *Link) SetReadTime(limit time.Duration) { l.readTime = limit }

// SetFirstCloseWait changes how long a client gets to end its first stream, before it is taken
// for one that ends none.
func (l *Link) SetFirstCloseWait(limit time.Duration) { l.closing.firstWait = limit }

// AwaitAnswer returns once the client has answered for all that was sent.
func (l *Link) AwaitAnswer() {
	if answered := make(chan struct{}); l.muxed.AfterReceived(l.muxed.Position(), func() { close(answered) }) {
		<-answered
	}
}
