package relay

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// owedFor is how long a message waits for a peer. It is under seenFor, so that
	// a peer that had the message after all knows it again.
	owedFor = 90 * time.Second
	// The backlog of one peer, and those of all together.
	maxOwed, maxOwedInAll = 64 << 20, 96 << 20
	// maxControlBytes bounds the router's frames that wait for one peer.
	maxControlBytes = 512 << 10
	// helloWait is how long messages wait for a peer that has come back to name its
	// topics, since one that has restarted ignores them until it has joined.
	helloWait = 5 * time.Second
)

// link is all that the relay knows of one peer. The relay's lock guards it, and
// the methods in this file need that lock.
type link struct {
	relay *Relay
	peer  peer.ID
	named bool
	// address is where the peer's latest stream came from, and dialled says that the node
	// had connected to the peer by its own choice then.
	address []byte
	dialled bool
	// wake tells the owner that there may be something to do.
	wake chan struct{}
	// gone is set once the link is forgotten.
	gone bool

	// out is our stream to the peer, and in is the peer's to us. Either may be nil.
	out *outbound
	in  network.Stream
	// inRead is closed when the reader of the latest in has ended. It is nil before the first.
	inRead chan struct{}
	// taking is set while that reader is with the intake. It needs no lock.
	taking atomic.Bool
	// downSince is when out was last open. Of in, oneWaySince says the same while out is open.
	downSince, oneWaySince time.Time
	oneWayPatience         time.Duration
	// answered is when the peer last proved that it hears us.
	answered time.Time
	// lastWell is when it last had no trouble, and reported is what the log last told of.
	lastWell time.Time
	reported string

	// topics are the peer's, as it last named them. They are nil until it has.
	topics map[string]bool
	// greeted is whether it has named them since it was last without a connection.
	greeted   bool
	greetedAt time.Time
	// answersPings is of its present stream, and hasPonged of any.
	answersPings, hasPonged bool
	reads                   readLimit

	mesh    mesh
	conduct *conduct
	// publicAt is its address, if that is a public one, and crowd counts the relay peers there.
	publicAt netip.Prefix
	crowd    int
	// score is as of the last rescore, and so is graylisted, which needs no lock.
	score      float64
	graylisted atomic.Bool

	backlog      backlog
	control      [][]byte
	controlBytes int
	// pong answers the peer's latest ping, which stands for all before it.
	pong []byte
	// turnedAway is set once the stopping node has left a message of the peer's, which no pong may confirm.
	turnedAway bool
	// asked counts the messages that it asked for in this second.
	asked      int
	eagerUntil time.Time
}

func newLink(r *Relay, id peer.ID, named bool, now time.Time) *link {
	return &link{
		relay: r, peer: id, named: named, wake: make(chan struct{}, 1), backlog: newBacklog(&r.owed),
		downSince: now, lastWell: now, oneWayPatience: patience, reads: readLimit{ours: r.config.Cluster.MessageLimit()},
		mesh: newMesh(r.parted), conduct: newConduct(now),
	}
}

func (l *link) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *link) isOpen() bool { return l.out != nil && !l.out.opened.IsZero() }

func (l *link) canSend(now time.Time) bool {
	return l.isOpen() && l.topics != nil && (l.greeted || now.Sub(l.out.opened) > helloWait)
}

// wants is true of every topic for a named peer that has not yet said.
func (l *link) wants(topic string) bool { return l.topics[topic] || l.named && l.topics == nil }

// isEager reports whether the peer is owed every message, in the mesh or not.
func (l *link) isEager(now time.Time) bool {
	return l.named || !l.isBelow(gossipThreshold) && (!l.isOpen() || l.in == nil || now.Before(l.eagerUntil))
}

const noStream = "no relay stream to it is open"

func (l *link) trouble() string {
	switch {
	case !l.isOpen():
		return noStream
	case l.in == nil:
		return "it has opened no relay stream"
	case len(l.topics) == 0:
		return "it shares no pubsub topic"
	}
	return ""
}

// offer owes the peer a message from another, if it wants it and has not had it.
func (l *link) offer(m *message) {
	if l.wants(m.topic) && !slices.Contains(m.knownTo, l) {
		m.knownTo = append(m.knownTo, l)
		l.owe(m)
	}
}

// obstacleTo says why the peer cannot be sent a message at some time. It is empty if it can.
func (l *link) obstacleTo(m *message, at time.Time) string {
	switch {
	case m.isTooOld(at):
		return tooOld
	case l.isBelow(publishThreshold):
		return lowScore
	case l.isOpen() && l.greeted && !l.reads.fits(m): // or else the sender sees to it
		return tooLarge
	case l.topics[m.twinOn] && l.reads.stated == 0:
		return sameID
	}
	return ""
}

// owe adds a message to the backlog, or counts it. It reports whether the peer will take it.
func (l *link) owe(m *message) bool {
	if obstacle := l.obstacleTo(m, time.Now()); obstacle != "" {
		l.relay.metrics.dropped(obstacle, 1)
		return false
	}
	l.backlog.add(m)
	for l.backlog.bytes > maxOwed {
		l.dropOldest()
	}
	l.relay.fitBacklogs()
	l.signal()
	return l.reads.fits(m)
}

// offerSince makes good what gossip may not bring the peer.
func (l *link) offerSince(when time.Time) {
	for _, m := range l.relay.recent.since(when) {
		l.offer(m)
	}
}

func (l *link) dropOldest() {
	if l.isOpen() {
		l.dropOldestAs(slowPeer)
	} else {
		l.dropOldestAs(peerAway)
	}
}

func (l *link) dropOldestAs(reason string) {
	if l.backlog.removeOldest() {
		reason = unconfirmed
	}
	l.relay.metrics.dropped(reason, 1)
}

func (l *link) queueControl(frames ...[]byte) {
	for _, frame := range frames {
		if l.controlBytes+len(frame) > maxControlBytes {
			l.relay.metrics.befell(controlQueueFull)
			break
		}
		l.control = append(l.control, frame)
		l.controlBytes += len(frame)
	}
	l.signal()
}

// confirm notes the peer's proof that it has read all up to a number.
func (l *link) confirm(number uint64) {
	l.backlog.confirm(number)
	l.answered = time.Now()
	if l.out != nil {
		l.out.answerDue = time.Time{}
	}
}

// waitLonger renews the peer's time to answer, since its pong may be behind what is being read.
func (l *link) waitLonger(now time.Time) {
	if soonest := now.Add(patience); l.isOpen() && !l.out.answerDue.IsZero() && l.out.answerDue.Before(soonest) {
		l.out.answerDue = soonest
	}
}

// interrupt ends our stream, so that the owner opens another.
func (l *link) interrupt(why mishap) {
	if l.out != nil {
		l.out.end(why)
	}
	l.signal()
}

// connection returns the newest, since a peer that dials again has given up on the others.
func (l *link) connection() network.Conn {
	for _, conn := range slices.Backward(l.relay.config.Host.Network().ConnsToPeer(l.peer)) {
		if !conn.IsClosed() && !conn.Stat().Limited {
			return conn
		}
	}
	return nil
}

func (l *link) hangUpAll() {
	for _, conn := range l.relay.config.Host.Network().ConnsToPeer(l.peer) {
		l.hangUp(conn)
	}
}

// hangUp closes a connection that is past mending. Whoever dialled it dials again.
func (l *link) hangUp(conn network.Conn) {
	if l.relay.ctx.Err() == nil {
		l.relay.start(func(context.Context) { _ = conn.Close() }) // it is gone either way
	}
}
