package relay

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"
)

// awayOn returns a link with a peer that is away, and has no owner.
func awayOn(r *Relay, topic string, named bool) *link {
	l := newLink(r, peer.ID(fmt.Sprint(len(r.links))), named, time.Now())
	l.topics = map[string]bool{topic: true}
	r.links[l.peer] = l
	return l
}

func counted(r *Relay, reason string) int {
	return int(testutil.ToFloat64(r.metrics.drops.WithLabelValues(reason)))
}

var megabyte = make([]byte, 1<<20-messageOverhead)

func large(topic string) *message { return &message{topic: topic, frame: megabyte, came: time.Now()} }

func TestBacklogsAreBoundedInAllAndNoPeerPaysForAnother(t *testing.T) {
	r := newRelay(Config{})
	modest := awayOn(r, "modest", false)
	modest.offer(large("modest"))
	greedy := []*link{awayOn(r, "a", true), awayOn(r, "b", true), awayOn(r, "c", true)}
	const each = 100
	kept := 0
	for i, l := range greedy {
		for range each {
			l.offer(large("abc"[i : i+1]))
			if l.backlog.bytes > maxOwed || r.owed > maxOwedInAll {
				t.Fatalf("one is owed %d bytes, and all %d", l.backlog.bytes, r.owed)
			}
		}
	}
	for _, l := range greedy {
		kept += l.backlog.unsent()
	}
	if modest.backlog.unsent() != 1 || kept < 90 || kept+counted(r, peerAway) != 3*each {
		t.Errorf("kept %d and %d, and counted %d", modest.backlog.unsent(), kept, counted(r, peerAway))
	}
}

func TestWhatIsNoLongerRecentIsCounted(t *testing.T) {
	r := newRelay(Config{})
	named, stranger := awayOn(r, "t", true), awayOn(r, "t", false)
	for range 3 {
		m := large("t")
		named.offer(m)
		stranger.offer(m)
	}
	named.backlog.takeUnsent()
	named.expire(time.Now().Add(owedFor / 2))
	if r.owed < 3<<20 || r.owed > 4<<20 {
		t.Errorf("three shared messages take %d bytes", r.owed)
	}
	later := time.Now().Add(owedFor + time.Second)
	named.expire(later)
	stranger.expire(later)
	got := []int{counted(r, unconfirmed), counted(r, peerAway), counted(r, peerLeft), r.owed, len(r.links)}
	if want := []int{1, 2, 3, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("got %d, want %d", got, want)
	}
}

func TestRecentMessagesAndSeenIDsAreBounded(t *testing.T) {
	r, now := newRelay(Config{}), time.Now()
	for i := range 100 {
		m := large("t")
		m.id[0] = byte(i)
		r.recent.add(m)
	}
	if len(r.recent.byID) != recentBytes>>20 || r.recent.byID[messageID{99}] == nil {
		t.Errorf("%d messages are kept", len(r.recent.byID))
	}
	id := func(i int) messageID { return messageID{byte(i), byte(i >> 8), byte(i >> 16)} }
	const count = 2*maxSeen + 10
	for i := range count {
		r.seen.add(id(i), "t", now)
	}
	if r.seen.has(id(0), "t") || !r.seen.has(id(count-maxSeen), "t") || r.seen.has(id(count-1), "other") {
		t.Error("the wrong ids are known")
	}
}

func TestControlFramesFitTheLimitAndLoseNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit, topic := rapid.IntRange(2<<10, 150<<10).Draw(t, "limit"), strings.Repeat("t", 512)
		ids := slices.Repeat([]string{strings.Repeat("\xff", 32)}, rapid.IntRange(0, 10_000).Draw(t, "ids"))
		grafts := slices.Repeat([]*pubsubpb.ControlGraft{{TopicID: &topic}}, rapid.IntRange(0, 400).Draw(t, "grafts"))
		entries := 0
		for _, frame := range controlFrames(&pubsubpb.ControlMessage{
			Graft: grafts, Iwant: []*pubsubpb.ControlIWant{{MessageIDs: ids}}, Ihave: []*pubsubpb.ControlIHave{{TopicID: &topic, MessageIDs: ids}},
		}, limit) {
			rpc := &pubsubpb.RPC{}
			if err := proto.Unmarshal(frame, rpc); err != nil || len(frame) > limit {
				t.Fatalf("a frame of %d bytes: %v", len(frame), err)
			}
			entries += len(rpc.GetControl().GetGraft())
			for _, have := range rpc.GetControl().GetIhave() {
				entries += len(have.GetMessageIDs())
			}
			for _, want := range rpc.GetControl().GetIwant() {
				entries += len(want.GetMessageIDs())
			}
		}
		if entries != len(grafts)+2*len(ids) {
			t.Fatalf("%d entries came out", entries)
		}
	})
}
