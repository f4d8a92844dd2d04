package validate

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/messages"
)

const covered, uncovered = "/waku/2/rs/0/0", "/waku/2/rs/0/1"

func setOf(t *testing.T, validators ...messages.Validator) *Set {
	t.Helper()
	s, err := New(Config{Validators: validators, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func publication(topic, payload string) *messages.Publish {
	return &messages.Publish{PubsubTopic: topic, Message: &messages.WakuMessage{Payload: []byte(payload), ContentTopic: "/test/1/chat/proto"}}
}

func outcomeOf(s *Set, request *messages.Publish) *messages.Failure {
	done := make(chan error, 1)
	s.Publish(request, func(err error) { done <- err })
	return messages.AsFailure(<-done)
}

func TestAPublisherIsToldTheVerdict(t *testing.T) {
	byPayload := func(c messages.Candidate) messages.Verdict {
		if string(c.Message.Payload) == "crash" {
			panic("on purpose")
		}
		return map[string]messages.Verdict{
			"reject":    {Outcome: messages.Reject, Reason: "forged", Text: "in its own words"},
			"ignore":    {Outcome: messages.Ignore, Reason: "late"},
			"undecided": {Outcome: messages.Undecided, Reason: "no_root"},
		}[string(c.Message.Payload)]
	}
	for _, v := range []messages.Validator{{Name: "cheap", Check: byPayload}, {Name: "costly", Prove: byPayload}} {
		s := setOf(t, v)
		for payload, want := range map[string]*messages.Failure{
			"reject": {Code: 420, Reason: "in its own words"}, "ignore": {Code: 420, Reason: "validation failed: late"},
			"undecided": {Code: 503, Reason: "no_root"}, "crash": {Code: 503, Reason: "crashed"}, "good": nil,
		} {
			// Without a pubsub topic, it is judged on the shard that it will get.
			if got := outcomeOf(s, publication("", payload)); got.GetCode() != want.GetCode() || !strings.Contains(got.GetReason(), want.GetReason()) {
				t.Errorf("%s check of %s: got %v, want %v", v.Name, payload, got, want)
			}
		}
		if testutil.CollectAndCount(s.refused) != 4 || testutil.ToFloat64(s.refused.WithLabelValues(v.Name, "forged")) != 1 {
			t.Errorf("the refusals of %s are not counted, once each", v.Name)
		}
	}
}

func TestAMessageThatNeedsNoProofOvertakesOnlyThoseOfOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := setOf(t, messages.Validator{Name: "slow", PubsubTopics: []string{covered}, Prove: func(messages.Candidate) messages.Verdict {
			time.Sleep(time.Millisecond)
			return messages.Verdict{}
		}})
		passed := make(chan string, 3)
		other := publication(uncovered, "another's")
		other.Peer = "other"
		for _, request := range []*messages.Publish{publication(covered, "first"), publication(uncovered, "second"), other} {
			s.Publish(request, func(error) { passed <- string(request.Message.Payload) })
		}
		if order := []string{<-passed, <-passed, <-passed}; !slices.Equal(order, []string{"another's", "first", "second"}) {
			t.Errorf("they passed as %q", order)
		}
	})
}

func TestAPublisherWaitsForALookUpAndHoldsUpNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, lookedUp, never := time.Now(), make(chan struct{}), make(chan struct{})
		s := setOf(t, messages.Validator{Name: "roots", Check: func(c messages.Candidate) messages.Verdict {
			switch payload := string(c.Message.Payload); {
			case payload == "new" && time.Since(began) < time.Second:
				return messages.Verdict{Outcome: messages.Ignore, AskAgain: lookedUp}
			case payload == "unknown":
				return messages.Verdict{Outcome: messages.Ignore, AskAgain: never}
			}
			return messages.Verdict{}
		}})
		outcomes := make(chan string, 10)
		publish := func(peer string, payloads ...string) {
			for _, payload := range payloads {
				request := publication(covered, payload)
				request.Peer = peer
				s.Publish(request, func(err error) {
					outcomes <- fmt.Sprint(payload, " ", time.Since(began), " ", int(messages.AsFailure(err).GetCode()))
				})
			}
		}
		publish("outsider", "unknown", "unknown")
		publish("member", "new", "behind")
		publish("other", "known")
		time.Sleep(time.Second)
		close(lookedUp)
		time.Sleep(MaxHold)
		publish("outsider", "unknown")
		synctest.Wait()
		s.Close()
		for _, want := range []string{"known 0s 0", "new 1s 0", "behind 1s 0", "unknown 4s 420", "unknown 4s 420", "unknown 5s 503"} {
			if got := <-outcomes; got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
	})
}

// Otherwise a message could pass on a proof that it loses on its way out.
func TestAMessageIsJudgedAsItWouldBeSent(t *testing.T) {
	s := setOf(t, messages.Validator{Name: "proof", Check: func(c messages.Candidate) (verdict messages.Verdict) {
		if len(c.Message.RateLimitProof) == 0 {
			verdict.Outcome = messages.Reject
		}
		return verdict
	}})
	request := publication(covered, "hello")
	request.Message.RateLimitProof = []byte{0xff}
	if outcomeOf(s, request) == nil {
		t.Error("it passed")
	}
}

func TestAValidatorOfATopicThatIsNotServedIsRefused(t *testing.T) {
	_, err := New(Config{Validators: []messages.Validator{{Name: "typo", PubsubTopics: []string{"/waku/2/rs/0/8"}}}})
	if err == nil || !strings.Contains(err.Error(), "/waku/2/rs/0/8") {
		t.Errorf("got %v", err)
	}
}
