package relay

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
)

func wantScore(t *testing.T, l *link, at time.Time, want float64) {
	t.Helper()
	if l.rescore(at); math.Abs(l.score-want) > 1e-6 {
		t.Errorf("the score is %v, want %v", l.score, want)
	}
}

func TestACleanScoreHasNoMinusSign(t *testing.T) {
	if score := new(conduct).score(); math.Signbit(score) {
		t.Errorf("the score is %v", score)
	}
}

func TestScoresFollowWakusParameters(t *testing.T) {
	l, now := awayOn(newRelay(Config{}), "a", false), time.Now()
	l.mesh.joined["a"] = now
	for range 15 {
		l.conduct.delivered("a")
	}
	l.conduct.delivered("b")
	wantScore(t, l, now.Add(3*time.Second), 0.03+10+1)
	for _, topic := range []string{"a", "a", "a", "b"} {
		l.punish(topic, now)
	}
	l.conduct.faults = 2
	wantScore(t, l, now.Add(3*time.Second), 0.03+11-900-100-40)
	wantScore(t, l, now.Add(13*time.Second), 0.1+5.5-225-25-40*0.986*0.986)
	wantScore(t, l, now.Add(2*time.Hour), 0.1)
}

func TestWhatAPeerIsSentFallsWithItsScore(t *testing.T) {
	r, now := newRelay(Config{}), time.Now()
	named, stranger := awayOn(r, "t", true), awayOn(r, "t", false)
	for rejected, want := range [][]bool{{true, true}, {false, true}, {false, true}, {false, false}} {
		named.punish("t", now)
		stranger.punish("t", now)
		if got := []bool{stranger.isEager(now), stranger.owe(&message{})}; !slices.Equal(got, want) {
			t.Errorf("after %d rejected, others' messages and the node's own go to it: %v", rejected+1, got)
		}
	}
	if !named.isEager(now) || !named.owe(&message{}) || named.score != -1600 || counted(r, lowScore) != 1 {
		t.Errorf("a named peer with %v points is scored out, or %d are counted", named.score, counted(r, lowScore))
	}
	r.config.Named = append(r.config.Named, named.peer)
	if got := r.Warnings(); len(got) != 1 || got[0].GetKind() != "relay_peer_rejected" {
		t.Errorf("the warnings are %v", got)
	}
}

func TestAPeerDoesNotShedItsScoreByGoingAway(t *testing.T) {
	r, now := newRelay(Config{}), time.Now()
	for away, want := range map[time.Duration]float64{time.Second: -400, retainScoreFor + time.Second: 0} {
		l := awayOn(r, "t", false)
		l.conduct.faults = math.Sqrt(40)
		r.forget(l, peerLeft)
		back := newLink(r, l.peer, false, now.Add(away))
		r.restoreConduct(back, now.Add(away))
		wantScore(t, back, now.Add(away), want)
	}
}

func TestOnlyStrangersAtAPublicAddressPayForSharingIt(t *testing.T) {
	r := newRelay(Config{})
	at := func(ip string, named bool) *link {
		l := awayOn(r, "t", named)
		l.in, l.publicAt = struct{ network.Stream }{}, publicNetworkAt(ma.StringCast(ip+"/tcp/1"))
		return l
	}
	want := map[*link]float64{at("/ip4/11.0.0.3", true): 0}
	for i := range 7 {
		for ip, score := range map[string]float64{
			"/ip4/11.0.0.1": -200, fmt.Sprintf("/ip6/2a00:0:0:%d::1", i): -200, fmt.Sprint("/ip4/11.0.1.", i): 0,
			"/ip4/11.0.0.3": 0, "/ip4/127.0.0.1": 0, "/ip6/::1": 0, "/ip4/172.17.0.1": 0,
		} {
			want[at(ip, false)] = score
		}
	}
	at("/ip4/11.0.0.1", false).in = nil // one that is away
	r.countCrowds()
	for l, score := range want {
		wantScore(t, l, time.Now(), score)
	}
	if got := r.Warnings(); len(got) != 2 || !strings.Contains(got[0].GetText(), "7 relay peers share the address 11.0.0.1/32") {
		t.Errorf("the warnings are %v", got)
	}
}

func TestOnlyWhatNoNodeWouldPassOnCostsAPeerPoints(t *testing.T) {
	p := newPair(t, Config{})
	topic := testTopic
	envelope := func(m *pubsubpb.Message) []byte {
		m.Topic, m.Data = &topic, encoded(chat("authored"))
		return field(messageField, encode(m))
	}
	p.send(
		messageFrame(topic, encoded(chat(""))), messageFrame(topic, nil),
		messageFrame(topic, slices.Concat(field(1, []byte("x")), field(2, []byte("\xff")))),
		messageFrame(topic, encoded(&messages.WakuMessage{Payload: []byte("x"), ContentTopic: "t", Timestamp: -1})),
		chatFrame("too large", field(40, make([]byte, messages.MaxMessageSize))...),
		chatFrame("padded", 3<<3, 0x81, 0), chatFrame("field zero", 0, 0),
		envelope(&pubsubpb.Message{From: []byte("me"), Seqno: make([]byte, 8)}), envelope(&pubsubpb.Message{Signature: []byte("mine")}),
		messageFrame("unserved", []byte{0xff}), chatFrame("good"))
	p.await("the good message", func(l *link) bool { return len(l.conduct.first) == 1 })
	p.await("the link", func(l *link) bool {
		if !l.conduct.isClean() {
			t.Errorf("it is blamed: %+v", l.conduct)
		}
		return true
	})
	for i, frame := range [][]byte{
		chatFrame("cut short", 11<<3|2, 5), chatFrame("long meta", field(11, make([]byte, 65))...), envelope(&pubsubpb.Message{Seqno: []byte{1}}),
	} {
		p.locked(func() { clear(p.links[p.peer.ID()].conduct.invalid) })
		p.send(frame)
		p.await(fmt.Sprint("penalty ", i), func(l *link) bool { return len(l.conduct.invalid) == 1 })
	}
}

func TestAGraylistedPeerCostsNoProofAndGetsNoStream(t *testing.T) {
	prover := newProver()
	p := newPair(t, validating(t, messages.Validator{Prove: prover.prove}))
	p.locked(func() { p.links[p.peer.ID()].conduct.decayed = time.Now().Add(time.Hour) })
	var flood []byte
	for i := range 100 {
		flood = append(flood, chatFrame(fmt.Sprint("bad", i))...)
	}
	p.send(append(flood, pingFrame(7)...))
	p.await("the end of its stream", func(l *link) bool {
		return l.in == nil && p.peer.Network().Connectedness(p.config.Host.ID()) != network.Connected
	})
	p.open()
	_ = writeFrames(p.own, [][]byte{chatFrame("good")}) // it may be closed already
	p.await("the second refusal", func(*link) bool { return befallen(p.Relay, graylist) == 2 })
	if proofs, dropped := prover.proofs.Load(), counted(p.Relay, fromGraylisted); proofs != 11 || dropped != 89 || p.received.Load() != 0 {
		t.Errorf("%d proofs, %d dropped unread, %d taken", proofs, dropped, p.received.Load())
	}
}
