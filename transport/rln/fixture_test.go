package rln

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/rlntest"
	"github.com/wakurouter/wakurouter/transport/rln/internal/chain"
)

const shard = "/waku/2/rs/1/0"

// contract stands in for the chain's reader, where time is virtual.
type contract struct {
	mu     sync.Mutex
	latest []fr.Element
	fault  *chain.Fault
	reads  int
}

func (c *contract) Read(context.Context) ([]fr.Element, *chain.Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reads++
	return c.latest, c.fault
}

func (*contract) HangUp() {}

// set takes the newest root first.
func (c *contract) set(fault *chain.Fault, latest ...uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault, c.latest = fault, nil
	for _, root := range latest {
		c.latest = append(c.latest, fr.NewElement(root))
	}
}

func (c *contract) readCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.reads
}

var down = &chain.Fault{Reason: chain.Unreachable, Text: "it is down"}

func testConfig(t testing.TB) Config {
	t.Helper()
	name, sum := rlntest.KeyFile(t)
	key, err := ReadKey(name, sum)
	if err != nil {
		t.Fatal(err)
	}
	return Config{Key: key, URL: "http://127.0.0.1:1", ChainID: rlntest.ChainID, Contract: rlntest.Contract}
}

type fixture struct {
	*Checker
	t        *testing.T
	contract *contract
	stop     func()
}

// start runs a checker inside a bubble, whose clock begins with an epoch, and waits for its first read.
func start(t *testing.T, config Config, fault *chain.Fault, latest ...uint64) *fixture {
	f := &fixture{t: t, contract: &contract{}}
	f.contract.set(fault, latest...)
	f.Checker = newChecker(config, f.contract)
	ctx, cancel := context.WithCancel(t.Context())
	f.stop = func() {
		cancel()
		synctest.Wait()
	}
	go f.Run(ctx)
	synctest.Wait()
	return f
}

// withChecker runs a test in virtual time, with a checker that knows root 1.
func withChecker(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) { test(t, start(t, testConfig(t), nil, 1)) })
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func messageAt(text string, at time.Time) *messages.WakuMessage {
	return &messages.WakuMessage{Payload: []byte(text), ContentTopic: "/app/1/chat/proto", Timestamp: at.UnixNano()}
}

// proved returns a message of this moment.
func proved(root, id int64) *messages.WakuMessage {
	return rlntest.Witness{Root: root, MessageID: id}.Attach(messageAt(fmt.Sprint("message ", id), time.Now()))
}

func candidateOf(topic string, m *messages.WakuMessage) messages.Candidate {
	encoded, _ := proto.Marshal(m) // every test message encodes
	return messages.Candidate{PubsubTopic: topic, Message: m, ID: sha256.Sum256(encoded)}
}

func describe(verdict messages.Verdict) string {
	outcome := map[messages.Outcome]string{messages.Accept: "accept", messages.Ignore: "ignore", messages.Undecided: "undecided", messages.Reject: "reject"}
	return strings.TrimSpace(outcome[verdict.Outcome] + " " + verdict.Reason)
}

func (f *fixture) want(m *messages.WakuMessage, want string) {
	f.t.Helper()
	f.wantOn(shard, m, want)
}

// wantOn judges as a node does. A verdict that took the costly part ends in "when proved", unless it accepts.
func (f *fixture) wantOn(topic string, m *messages.WakuMessage, want string) {
	f.t.Helper()
	validator, candidate, stage := f.Validator(), candidateOf(topic, m), ""
	verdict := validator.Check(candidate)
	if verdict.Outcome == messages.Accept {
		if verdict = validator.Prove(candidate); verdict.Outcome != messages.Accept {
			stage = " when proved"
		}
	}
	if got := describe(verdict) + stage; got != want {
		f.t.Errorf("got %s (%s), want %s", got, verdict.Text, want)
	}
	if blames := verdict.Outcome == messages.Ignore || verdict.Outcome == messages.Reject; blames != strings.HasPrefix(verdict.Text, "RLN validation failed: ") {
		f.t.Errorf("%s says %q", describe(verdict), verdict.Text)
	}
}

// wantWarning takes a part of the kind and text of the only warning, or nothing if there should be none.
func (f *fixture) wantWarning(parts ...string) {
	f.t.Helper()
	warnings := f.Warnings()
	if len(warnings) != min(len(parts), 1) {
		f.t.Fatalf("got warnings %v, want %q", warnings, parts)
	}
	for _, part := range parts {
		if !strings.Contains(warnings[0].Kind+" "+warnings[0].Text, part) {
			f.t.Errorf("no %q in %v", part, warnings[0])
		}
	}
}
