package relay

import (
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
)

const (
	// backOff is how long a peer that has been pruned may not graft. A graft is no fault within
	// backOffSlack of either end, since it may have crossed the prune.
	backOff, backOffSlack = time.Minute, 5 * time.Second
	// pongWait is how long a peer has to show by a pong that it is nim-libp2p.
	pongWait = 2 * time.Second
)

// mesh is a peer's places in the router's meshes. The relay's lock guards it.
type mesh struct {
	// joined says since when it is in each topic's mesh, and pruned when we last put it out.
	joined, pruned map[string]time.Time
	// untold are the topics whose graft is yet to be written.
	untold map[string]bool
	// parted is the latest time at which the peer may have seen us go.
	parted time.Time
}

func newMesh(parted time.Time) mesh {
	return mesh{joined: map[string]time.Time{}, pruned: map[string]time.Time{}, untold: map[string]bool{}, parted: parted}
}

func (m *mesh) leave(topic string) {
	delete(m.joined, topic)
	delete(m.untold, topic)
}

// reconnect notes a new connection to a peer that has had one. It may have forgotten both its
// places and our prunes.
func (m *mesh) reconnect(now time.Time) {
	m.parted = now
	clear(m.pruned)
	for topic := range m.joined {
		m.untold[topic] = true
	}
}

// takeMeshControl notes a peer's grafts and prunes, either of which outdates a graft of ours.
func (l *link) takeMeshControl(control *pubsubpb.ControlMessage, now time.Time) {
	for _, prune := range control.GetPrune() {
		delete(l.mesh.untold, prune.GetTopicID())
	}
	faults := l.conduct.faults
	for _, graft := range control.GetGraft() {
		delete(l.mesh.untold, graft.GetTopicID())
		if since := now.Sub(l.mesh.pruned[graft.GetTopicID()]); since > backOffSlack && since < backOff-backOffSlack {
			l.conduct.faults += earlyGraftFault
		}
	}
	if l.conduct.faults != faults {
		l.rescore(now)
	}
}

// mayGraft holds our grafts back from a peer that would punish them. nim-libp2p backs off on every
// topic from a peer that has disconnected, and tells it nothing. One graft in that minute can keep
// us out of its meshes for half an hour. Meanwhile it is sent the mesh's messages all the same.
func (l *link) mayGraft(now time.Time) bool {
	switch {
	case !l.canSend(now):
		return false
	case l.reads.isOurs() || now.Sub(l.mesh.parted) > backOff+backOffSlack:
		return true
	}
	return !l.hasPonged && now.Sub(l.out.opened) > pongWait && now.Sub(l.greetedAt) > pongWait
}

// takeGrafts returns the frames of the grafts that are due.
func (l *link) takeGrafts(now time.Time) [][]byte {
	if len(l.mesh.untold) == 0 || !l.mayGraft(now) {
		return nil
	}
	control := &pubsubpb.ControlMessage{}
	for topic := range l.mesh.untold {
		control.Graft = append(control.Graft, &pubsubpb.ControlGraft{TopicID: &topic})
	}
	clear(l.mesh.untold)
	return l.framesOf(control)
}

// takeRouterControl queues what the router has to say to a peer.
func (l *link) takeRouterControl(control *pubsubpb.ControlMessage, now time.Time) {
	for _, graft := range control.GetGraft() {
		if _, joined := l.mesh.joined[graft.GetTopicID()]; joined {
			l.mesh.untold[graft.GetTopicID()] = true
		}
	}
	for _, prune := range control.GetPrune() {
		// The answer to an early graft is a prune too, and gives the next one no new slack.
		if topic := prune.GetTopicID(); now.Sub(l.mesh.pruned[topic]) > backOff-backOffSlack {
			l.mesh.pruned[topic] = now
		}
	}
	rest := &pubsubpb.ControlMessage{Prune: control.GetPrune(), Iwant: control.GetIwant()}
	for _, have := range control.GetIhave() {
		rest.Ihave = append(rest.Ihave, &pubsubpb.ControlIHave{TopicID: have.TopicID, MessageIDs: l.promisable(have.GetMessageIDs(), now)})
	}
	l.queueControl(l.framesOf(rest)...)
}

// promisable returns the ids whose messages the peer would get if it asked, since go-libp2p-pubsub
// punishes a broken promise. The others are offered at once, which sends or counts them.
func (l *link) promisable(ids []string, now time.Time) (kept []string) {
	for _, id := range ids {
		switch m := l.relay.recent.byID[messageID([]byte(id))]; {
		case m == nil:
		case l.obstacleTo(m, now.Add(gossipedFor)) != "":
			l.offer(m)
		default:
			kept = append(kept, id)
		}
	}
	return kept
}

func (l *link) framesOf(control *pubsubpb.ControlMessage) [][]byte {
	return controlFrames(control, min(l.reads.bytes(), l.reads.ours))
}
