package relay

import (
	"context"
	"time"
)

// maxOneWayPatience is the longest between two new connections to a peer that opens no stream.
const maxOneWayPatience = time.Minute

// watchLinks keeps the time for all links, since an owner may be stuck in a write.
func (r *Relay) watchLinks(ctx context.Context) {
	for ; ctx.Err() == nil; sleep(ctx, time.Second) {
		var news []func()
		r.locked(func() {
			now := time.Now()
			r.seen.age(now)
			r.recent.age(now)
			r.countCrowds()
			for _, l := range r.links {
				l.rescore(now)
				l.expire(now)
				l.mend(now)
				if len(l.mesh.untold) > 0 {
					l.signal()
				}
				if report := l.report(now); report != nil {
					news = append(news, report)
				}
			}
		})
		for _, report := range news {
			report()
		}
	}
}

func (l *link) expire(now time.Time) {
	l.asked = 0
	if !l.named && !l.isOpen() && l.in == nil && now.Sub(l.downSince) > owedFor {
		l.relay.forget(l, peerLeft)
	}
	for len(l.backlog.debts) > 0 && now.Sub(l.backlog.debts[0].came) > owedFor {
		l.dropOldest()
	}
}

// mend closes a connection on which a new stream would not help.
func (l *link) mend(now time.Time) {
	if l.taking.Load() { // the wait is the node's own
		l.waitLonger(now)
	}
	switch out := l.out; {
	case out == nil:
	case l.isOpen() && l.in == nil && (l.named || l.topics != nil) && now.Sub(l.oneWaySince) > l.oneWayPatience:
		// nim-libp2p gives up its stream at the first failure to open one, and Go's
		// pubsub at the fifth end. Both begin again with a peer that has been away.
		l.oneWayPatience = min(2*l.oneWayPatience, maxOneWayPatience)
		l.interrupt(oneWay)
		l.hangUpAll()
	case l.in == nil && l.answersPings:
		l.answersPings = false // its pongs have no way to come
	case !out.answerDue.IsZero() && now.After(out.answerDue):
		l.interrupt(stalled)
		silent := out.conn
		if l.answersPings && l.in.Conn().Stat().Opened.Before(silent.Stat().Opened) {
			silent = l.in.Conn() // its pongs go into a connection that it has not yet given up
		}
		l.hangUp(silent)
	}
}

// report returns the log line for a named peer whose trouble has lasted, or has ended.
func (l *link) report(now time.Time) func() {
	trouble := l.trouble()
	if trouble == "" {
		l.lastWell = now
	}
	if !l.named || trouble == l.reported || trouble != "" && (l.reported != "" || now.Sub(l.lastWell) < patience) {
		return nil
	}
	l.reported = trouble
	log := l.relay.config.Logger.With("peer", l.peer.String())
	if trouble == "" {
		return func() { log.Info("messages flow with a relay peer again") }
	}
	return func() { log.Warn("messages cannot flow with a relay peer", "why", trouble) }
}
