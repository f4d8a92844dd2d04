package relay

import (
	"bytes"
	"slices"
	"testing"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/prometheus/client_golang/prometheus/testutil"
)

var (
	graft = &pubsubpb.ControlMessage{Graft: []*pubsubpb.ControlGraft{{TopicID: new(testTopic)}}}
	prune = &pubsubpb.ControlMessage{Prune: []*pubsubpb.ControlPrune{{TopicID: new(testTopic)}}}
)

func befallen(r *Relay, what mishap) int {
	return int(testutil.ToFloat64(r.metrics.mishaps.WithLabelValues(string(what))))
}

// firstGraft returns the second in which a link writes a graft, or -1.
func firstGraft(l *link, from time.Time) int {
	for second := range 100 {
		frames, _ := l.nextFrames(l.out, from.Add(time.Duration(second)*time.Second+time.Millisecond))
		if slices.ContainsFunc(frames, func(frame []byte) bool { return bytes.Equal(frame, l.framesOf(graft)[0]) }) {
			return second
		}
	}
	return -1
}

func TestAGraftWaitsOutTheBackOffOfAPeerThatMayHaveSeenUsGo(t *testing.T) {
	for name, c := range map[string]struct {
		isNew bool
		peer  func(*link)
		want  int
	}{
		"nwaku, at a first start":  {true, func(l *link) { l.hasPonged = true }, 0},
		"nwaku, after a restart":   {false, func(l *link) { l.hasPonged = true }, 65},
		"nwaku, connected again":   {true, func(l *link) { l.hasPonged = true; firstGraft(l, time.Now()); l.mesh.reconnect(l.greetedAt) }, 65},
		"go-waku, after a restart": {false, func(*link) {}, 2},
		"one of our own":           {false, func(l *link) { l.hasPonged, l.reads.stated = true, 1<<10 }, 0},
		"one that has pruned us":   {false, func(l *link) { l.takeMeshControl(prune, time.Now()) }, -1},
	} {
		r := newRelay(Config{IsNew: c.isNew})
		now := time.Now()
		l := present(r, now)
		l.mesh.joined[testTopic] = now
		l.takeRouterControl(graft, now)
		if c.peer(l); firstGraft(l, now) != c.want {
			t.Errorf("%s is not grafted in second %d", name, c.want)
		}
	}
}

func TestAGraftInBackOffIsAFaultUnlessThePeerCannotKnow(t *testing.T) {
	now := time.Now()
	l := present(newRelay(Config{}), now)
	l.conduct.decayed = now.Add(time.Hour)
	l.takeRouterControl(prune, now)
	for _, after := range []time.Duration{time.Second, 10 * time.Second, 11 * time.Second, time.Minute} {
		l.takeMeshControl(graft, now.Add(after))
		l.takeRouterControl(prune, now.Add(after))
	}
	l.mesh.reconnect(now)
	l.takeMeshControl(graft, now.Add(70*time.Second))
	wantScore(t, l, now, -10*0.2*0.2)
}

func TestGossipPromisesNothingThatWouldNotBeSent(t *testing.T) {
	r, now := newRelay(Config{}), time.Now()
	l := present(r, now)
	var ids []string
	for i, m := range []*message{{}, {expires: now.Add(3 * time.Second)}, {expires: now.Add(-time.Second)}, {frame: megabyte}} {
		m.id[0], m.topic, m.came = byte(i), testTopic, now
		r.recent.add(m)
		ids = append(ids, string(m.id[:]))
	}
	forgotten := messageID{99}
	for range 3 {
		if got := l.promisable(append(ids, string(forgotten[:])), now); !slices.Equal(got, ids[:1]) {
			t.Errorf("it is told of %x", got)
		}
	}
	if got := []int{l.backlog.unsent(), counted(r, tooOld), counted(r, tooLarge)}; !slices.Equal(got, []int{1, 1, 1}) {
		t.Errorf("sent at once, too old and too large: %d", got)
	}
}
