package relay

import (
	"bytes"
	"encoding/binary"
	"io"
	"math"
	"runtime"
	"slices"
	"testing"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

func TestWhatWasUnconfirmedAtARestartOfTheTreeIsSentAgain(t *testing.T) {
	tr := &tree{}
	p := newPair(t, Config{Supervise: tr.supervise})
	p.publish()
	var first *outbound
	p.locked(func() { first = p.links[p.peer.ID()].out })
	tr.endRuns()
	p.await("another stream", func(l *link) bool { return l.isOpen() && l.out != first && l.backlog.written == 1 })
	if resent := testutil.ToFloat64(p.metrics.resent); resent != 1 {
		t.Errorf("%v messages were sent again, so the next pong confirms what may never have arrived", resent)
	}
}

func TestTheRelayStopsAfterTheTreeHasFailed(t *testing.T) {
	tr := &tree{}
	p := newPair(t, Config{Supervise: tr.supervise})
	tr.failed.Store(true)
	tr.endRuns()
	p.await("the tasks' end", func(*link) bool { return tr.running.Load() == 0 })
	p.close()
}

// A peer may still hold a pong for the process that ran here before.
func TestAPongForAnEarlierLinkConfirmsNothing(t *testing.T) {
	p := newPair(t, Config{})
	p.publish()
	p.send(pongFrame(5000), chatFrame("behind the pong"))
	p.await("the message", func(*link) bool { return p.received.Load() == 1 })
	p.locked(func() {
		if p.owed == 0 {
			t.Error("the message counts as confirmed")
		}
	})
}

func TestAPeerIsNotBlamedForAPongThatWaitsBehindABusyNode(t *testing.T) {
	config, release := holding()
	defer release()
	p := newPair(t, config)
	p.send(chatFrame("held"))
	p.await("the message", func(*link) bool { return p.received.Load() == 1 })
	p.locked(func() {
		l := p.links[p.peer.ID()]
		l.out.answerDue = time.Now().Add(-time.Second)
		l.mend(time.Now())
	})
	release()
	p.publish()
	if faults := testutil.CollectAndCount(p.metrics.mishaps); faults != 0 {
		t.Error("the link was ended, with all that the peer had written into it")
	}
}

func TestAStoppingNodeConfirmsNothingThatItLeftAndStillReadsPongs(t *testing.T) {
	p := newPair(t, Config{Receive: func(*messages.Publish) *messages.Failure { return &messages.Failure{} }, IsStopping: func() bool { return true }})
	p.publish()
	p.send(chatFrame("too late"), pingFrame(1), pongFrame(math.MaxUint64))
	p.await("the pong", func(*link) bool { return p.owed == 0 })
	p.locked(func() {
		in := &inbound{link: p.links[p.peer.ID()]}
		if in.takePing(pingField, []byte("again")); in.pong != nil {
			t.Error("a pong confirms the message")
		}
	})
	if counted(p.Relay, nodeBusy) != 0 || counted(p.Relay, shutDown) != 1 {
		t.Errorf("%d count as node_busy, and %d as shutdown", counted(p.Relay, nodeBusy), counted(p.Relay, shutDown))
	}
}

// Otherwise each of its streams holds a frame, and one may outlive the link.
func TestAPeersStreamsAreReadOneAfterAnother(t *testing.T) {
	config, release := holding()
	defer release()
	p := newPair(t, config)
	p.send(chatFrame("held"))
	p.await("the message", func(*link) bool { return p.received.Load() == 1 })
	p.open()
	_ = p.own.SetWriteDeadline(time.Now().Add(2 * time.Second))
	if _, err := p.own.Write(protowire.AppendBytes(nil, field(99, make([]byte, goFrameLimit-envelope)))); err == nil {
		t.Error("a second frame was read while the first waits")
	}
	release()
	p.open()
	p.send(chatFrame("on the third stream"))
	p.await("the next message", func(*link) bool { return p.received.Load() == 2 })
}

// nwaku takes 100 points from whoever sends it one, squared, and hangs up at 10,000.
func TestAMessageThatNwakuWouldRejectIsNotPassedOn(t *testing.T) {
	p := newPair(t, Config{})
	varint := func(number protowire.Number, value uint64) []byte {
		return protowire.AppendVarint(protowire.AppendTag(nil, number, protowire.VarintType), value)
	}
	group := protowire.AppendTag(protowire.AppendTag(nil, 40, protowire.StartGroupType), 40, protowire.EndGroupType)
	rejected := [][]byte{group, varint(3, 1<<40), varint(31, 1<<40), varint(31, 2), {3 << 3, 0x81, 0}}
	rejected = append(rejected, field(21, make([]byte, messages.MaxMessageSize))) // the node would drop this proof, but relay it
	taken := [][]byte{varint(3, 1<<32-1), varint(31, 1), varint(11, 1<<40), varint(40, 1<<40)}
	for _, rest := range slices.Concat(rejected, taken) {
		p.send(chatFrame("odd", rest...))
	}
	p.await("all", func(*link) bool { return int(p.received.Load())+counted(p.Relay, invalid) == len(rejected)+len(taken) })
	if got := counted(p.Relay, invalid); got != len(rejected) {
		t.Errorf("%d were rejected, want %d", got, len(rejected))
	}
}

func TestAFrameThatEndsTheStreamIsCounted(t *testing.T) {
	p := newPair(t, Config{})
	if _, err := p.own.Write(binary.AppendUvarint(nil, maxSkipped+1)); err != nil {
		t.Fatal(err)
	}
	_, _ = io.Copy(io.Discard, p.own)
	if got := counted(p.Relay, unreadable); got != 1 {
		t.Errorf("%d frames were counted", got)
	}
}

func TestPongsForAPeerThatReadsNothingDoNotPileUp(t *testing.T) {
	r := newRelay(Config{})
	in := &inbound{link: awayOn(r, "t", false)}
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	for range maxControlBytes {
		in.takePing(pingField, nil)
	}
	in.takePing(pingField, []byte("the last"))
	runtime.GC()
	runtime.ReadMemStats(&after)
	if held := int(after.HeapAlloc) - int(before.HeapAlloc); held > 2*maxControlBytes {
		t.Errorf("%d bytes are held", held)
	}
	frames, _ := in.nextFrames(&outbound{}, time.Now())
	if !slices.ContainsFunc(frames, func(frame []byte) bool { return bytes.HasSuffix(frame, []byte("the last")) }) {
		t.Error("the last ping has no answer")
	}
}

// Each would take fifty times its bytes in the router's queue.
func TestTheRouterIsToldNoPeersOfAPruneAndNoMalformedIDs(t *testing.T) {
	r, topic := newRelay(Config{}), testTopic
	control := &pubsubpb.ControlMessage{
		Prune: []*pubsubpb.ControlPrune{{TopicID: &topic, Peers: slices.Repeat([]*pubsubpb.PeerInfo{{}}, 10_000)}},
		Iwant: []*pubsubpb.ControlIWant{{MessageIDs: make([]string, 10_000)}},
	}
	reader, writer := io.Pipe()
	from := awayOn(r, topic, false)
	r.router = &router{seats: map[peer.ID]*seat{from.peer: {toRouter: writer}}}
	go func() {
		r.intake.takeControl(from, encode(control))
		_ = writer.Close()
	}()
	if told, _ := io.ReadAll(reader); len(told) > 100 || !bytes.Contains(told, []byte(topic)) {
		t.Errorf("it was told %d bytes", len(told))
	}
}
