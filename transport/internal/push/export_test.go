package push

import "time"

// Idle makes it seem that the kept stream's last push was so long ago.
func (l *Link) Idle(since time.Duration) { l.current.kept.used = time.Now().Add(-since) }
