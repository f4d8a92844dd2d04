package relay

import (
	"encoding/binary"
	"io"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const otherTopic = "/waku/2/rs/0/1"

// validating applies a validator to testTopic.
func validating(t *testing.T, v messages.Validator) Config {
	t.Helper()
	v.Name, v.PubsubTopics = "test", []string{testTopic}
	set, err := validate.New(validate.Config{Validators: []messages.Validator{v}, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(set.Close)
	return Config{Validators: set}
}

// prover counts its proofs. It rejects a payload that begins with "bad", and holds "held" until it is released.
type prover struct {
	proofs  atomic.Int64
	held    chan struct{}
	release func()
}

func newProver() *prover {
	held := make(chan struct{})
	return &prover{held: held, release: sync.OnceFunc(func() { close(held) })}
}

func (p *prover) prove(c messages.Candidate) (verdict messages.Verdict) {
	p.proofs.Add(1)
	if payload := string(c.Message.Payload); payload == "held" {
		<-p.held
	} else if strings.HasPrefix(payload, "bad") {
		verdict.Outcome = messages.Reject
	}
	return verdict
}

// another returns a second peer of the same relay.
func (p *pair) another() *pair {
	p.t.Helper()
	q := &pair{Relay: p.Relay, t: p.t, peer: newHost(p.t)}
	q.peer.SetStreamHandler(wire.RelayID, func(stream network.Stream) { _, _ = io.Copy(io.Discard, stream) })
	if err := q.peer.Connect(p.t.Context(), *host.InfoFromHost(p.config.Host)); err != nil {
		p.t.Fatal(err)
	}
	q.open()
	q.send(subscription(testTopic, true))
	q.await("the second link", func(l *link) bool { return l.trouble() == "" })
	return q
}

func encoded(m *messages.WakuMessage) []byte {
	data, _ := proto.Marshal(m)
	return data
}

func TestAProofHoldsUpItsOwnPeerAloneAndIsMadeOnce(t *testing.T) {
	prover := newProver()
	defer prover.release()
	config, taken := validating(t, messages.Validator{Prove: prover.prove}), make(chan string, 10)
	config.Receive = func(request *messages.Publish) *messages.Failure {
		taken <- string(request.Message.Payload)
		return nil
	}
	p := newPair(t, config)
	q := p.another()
	p.publish()
	p.send(chatFrame("held"), pongFrame(math.MaxUint64), chatFrame("behind"))
	p.await("the proof", func(*link) bool { return prover.proofs.Load() == 1 })
	q.send(messageFrame(otherTopic, encoded(chat("elsewhere"))), chatFrame("held"), chatFrame("behind"))
	q.await("the second copy", func(l *link) bool { return p.received.Load() == 1 && l.taking.Load() })
	p.await("the link", func(l *link) bool {
		if l.backlog.written == 0 {
			t.Error("a frame was read behind the message that has no verdict, and so a ping would be")
		}
		return true
	})
	prover.release()
	q.send(chatFrame("end"))
	p.await("the rest", func(*link) bool { return len(taken) >= 4 })
	if got := []string{<-taken, <-taken, <-taken, <-taken}; !slices.Equal(got, []string{"elsewhere", "held", "behind", "end"}) || prover.proofs.Load() != 3 {
		t.Errorf("took %q, with %d proofs", got, prover.proofs.Load())
	}
}

func TestAMessageWithoutAVerdictIsLeftToItsPeerWhenTheNodeStops(t *testing.T) {
	config := validating(t, messages.Validator{Prove: newProver().prove})
	p := newPair(t, config)
	config.Validators.Close()
	p.send(chatFrame("too late"))
	p.await("the refusal", func(l *link) bool { return l.turnedAway && counted(p.Relay, shutDown) == 1 })
}

func TestAnIgnoredMessageMayComeAgainAndARejectedOneMayNot(t *testing.T) {
	prover := newProver()
	var checks atomic.Int64
	p := newPair(t, validating(t, messages.Validator{Prove: prover.prove, Check: func(messages.Candidate) (verdict messages.Verdict) {
		if checks.Add(1) == 1 {
			verdict.Outcome = messages.Undecided
		}
		return verdict
	}}))
	p.send(chatFrame("early"), chatFrame("early"), chatFrame("bad"), chatFrame("bad"), messageFrame(otherTopic, encoded(chat("bad"))))
	p.await("the last", func(*link) bool { return p.recent.byID[idOf(encoded(chat("bad")))] != nil }) // and not as a twin
	got := []int{int(p.received.Load()), int(prover.proofs.Load()), counted(p.Relay, ignored), counted(p.Relay, invalid)}
	if want := []int{2, 2, 1, 1}; !slices.Equal(got, want) {
		t.Errorf("taken, proved, ignored and rejected: got %d, want %d", got, want)
	}
}

// The bytes go on as they came, and nwaku finds no timestamp in them.
func TestAValidatorSeesNoTimestampInTheOldField(t *testing.T) {
	judged, stored := make(chan int64, 1), make(chan int64, 1)
	config := validating(t, messages.Validator{Check: func(c messages.Candidate) messages.Verdict {
		judged <- c.Message.Timestamp
		return messages.Verdict{}
	}})
	config.Receive = func(request *messages.Publish) *messages.Failure {
		stored <- request.Message.Timestamp
		return nil
	}
	p := newPair(t, config)
	p.send(chatFrame("old", binary.LittleEndian.AppendUint64(protowire.AppendTag(nil, 4, protowire.Fixed64Type), math.Float64bits(1))...))
	p.await("the message", func(*link) bool { return len(stored) == 1 })
	if judged, stored := <-judged, <-stored; judged != 0 || stored != 1e9 {
		t.Errorf("judged with %d, and stored with %d", judged, stored)
	}
}

// present returns a link whose stream is open, and that has no owner.
func present(r *Relay, now time.Time) *link {
	l := awayOn(r, testTopic, false)
	l.out, l.greeted, l.greetedAt = &outbound{opened: now, announced: now, pinged: now.Add(time.Hour)}, true, now
	return l
}

func TestAMessageThatHasGrownTooOldIsNotSentAgain(t *testing.T) {
	r, now := newRelay(validating(t, messages.Validator{MaxAge: 20 * time.Second})), time.Now()
	l := present(r, now)
	forward := func(age time.Duration) int {
		m := chat(age.String())
		m.Timestamp = now.Add(-age).UnixNano()
		reached, _ := r.Forward(&messages.Entry{PubsubTopic: testTopic, Message: m})
		return reached
	}
	if got := []int{forward(0), forward(-10 * time.Second), forward(21 * time.Second)}; !slices.Equal(got, []int{1, 1, 0}) {
		t.Errorf("they reached %d peers", got)
	}
	first, _ := l.nextFrames(l.out, now)
	l.backlog.rewind()
	again, _ := l.nextFrames(l.out, now.Add(25*time.Second))
	if len(first) != 2 || len(again) != 1 || !slices.Equal(again[0], first[1]) || counted(r, tooOld) != 2 {
		t.Errorf("sent %d, then %d, and counted %d", len(first), len(again), counted(r, tooOld))
	}
}
