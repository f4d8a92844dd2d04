package validate

import (
	"encoding/hex"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"github.com/wakurouter/wakurouter/messages"
)

func fromHex(text string) []byte {
	raw, _ := hex.DecodeString(text)
	return raw
}

// The figures are the worked example of 57/STATUS-Simple-Scaling.
const exampleTopic, exampleTime = "pubsub-topic", 1683208172339052800

func example() *messages.WakuMessage {
	return &messages.WakuMessage{
		ContentTopic: "content-topic", Timestamp: exampleTime, Ephemeral: true,
		Payload: fromHex("1A12E077D0E89F9CAC11FBBB6A676C86120B5AD3E248B1F180E98F15EE43D2DFCF62F00C92737B2FF6F59B3ABA02773314B991C41DC19ADB0AD8C17C8E26757B"),
		Meta:    fromHex("127FA211B2514F0E974A055392946DC1A14052182A6ABEFB8A6CD7C51DA1BF2E40595D28EF1A9488797C297EED3AAC45430005FB3A7F037BDD9FC4BD99F59E63"),
	}
}

func exampleSet(t *testing.T) *Set {
	t.Helper()
	key, err := secp256k1.ParsePubKey(fromHex("029c5fac802da41e07e6cdf51c3b9a6351ad5e65921527f2df5b7d59fd9b56ab02"))
	if err != nil {
		t.Fatal(err)
	}
	s, err := New(Config{
		Cluster: messages.Cluster{PubsubTopics: []string{exampleTopic, "other"}}, Logger: slog.New(slog.DiscardHandler),
		Validators: []messages.Validator{Signed(map[string]*secp256k1.PublicKey{exampleTopic: key, "other": key})},
	})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestOnlyTheSpecificationsExampleItselfIsSigned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Unix(0, exampleTime)))
		s := exampleSet(t)
		for name, c := range map[string]struct {
			change func(*messages.Candidate)
			reason string
		}{
			"as it is":        {func(*messages.Candidate) {}, ""},
			"another version": {func(c *messages.Candidate) { c.Message.Version = 2 }, ""},
			"payload":         {func(c *messages.Candidate) { c.Message.Payload[0]++ }, "bad_signature"},
			"content topic":   {func(c *messages.Candidate) { c.Message.ContentTopic += "s" }, "bad_signature"},
			"pubsub topic":    {func(c *messages.Candidate) { c.PubsubTopic = "other" }, "bad_signature"},
			"timestamp":       {func(c *messages.Candidate) { c.Message.Timestamp++ }, "bad_signature"},
			"not ephemeral":   {func(c *messages.Candidate) { c.Message.Ephemeral = false }, "bad_signature"},
			"zeros":           {func(c *messages.Candidate) { clear(c.Message.Meta) }, "bad_signature"},
			"no timestamp":    {func(c *messages.Candidate) { c.Message.Timestamp = 0 }, "no_timestamp"},
			"short meta":      {func(c *messages.Candidate) { c.Message.Meta = c.Message.Meta[:63] }, "no_signature"},
			"high s": {func(c *messages.Candidate) {
				var s secp256k1.ModNScalar
				s.SetByteSlice(c.Message.Meta[32:])
				s.Negate().PutBytesUnchecked(c.Message.Meta[32:])
			}, "no_signature"},
		} {
			candidate := messages.Candidate{PubsubTopic: exampleTopic, Message: example()}
			c.change(&candidate)
			if got := s.Prove(candidate); got.Reason != c.reason || (got.Outcome == messages.Reject) != (c.reason != "") {
				t.Errorf("%s: got %+v, want %q", name, got, c.reason)
			}
		}
	})
}

func TestASignedMessageOutOfItsTimeIsIgnoredAndIsNotForwardedNearTheEdge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, written := exampleSet(t), time.Unix(0, exampleTime)
		for _, c := range []struct {
			age  time.Duration
			want messages.Outcome
		}{{-290 * time.Second, messages.Ignore}, {-280 * time.Second, messages.Accept}, {299 * time.Second, messages.Accept}, {301 * time.Second, messages.Ignore}} {
			time.Sleep(time.Until(written.Add(c.age)))
			if got := s.Prove(messages.Candidate{PubsubTopic: exampleTopic, Message: example()}); got.Outcome != c.want {
				t.Errorf("at an age of %v: %+v", c.age, got)
			}
		}
		if forwardedFor := s.Expiry(exampleTopic, example()).Sub(written); forwardedFor != 285*time.Second {
			t.Errorf("it is forwarded for %v", forwardedFor)
		}
	})
}
