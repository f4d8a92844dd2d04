package supervisor_test

import (
	"fmt"
	"maps"
	"testing"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
)

type identified interface {
	proto.Message
	GetRequestId() string
}

func TestEachAnswerNamesItsRequest(t *testing.T) {
	const secret, fatal = "/myapp/1/secret/proto", "/myapp/1/fatal/proto"
	shared := &messages.Failure{Code: messages.Code_CODE_FORBIDDEN, Reason: "one value for all", RequestId: "stale"}
	system := actor.NewActorSystem()
	node := start(t, supervisor.Config{Parent: system.Root, Hooks: actors.Hooks{Query: func(query *messages.Query) error {
		switch {
		case len(query.ContentTopics) == 0:
			return nil
		case query.ContentTopics[0] == fatal:
			panic("a hook's fault")
		}
		return shared
	}}})
	must(node.Publish(t.Context(), "", text("stored")))

	asker, want, got := newProbe(t, system), map[string]string{}, map[string]string{}
	for request, outcome := range map[identified]string{
		&messages.Publish{RequestId: "a", Message: text("good")}:                     "*messages.Published",
		&messages.Publish{RequestId: "b"}:                                            "CODE_INVALID_MESSAGE",
		&messages.Query{RequestId: "c"}:                                              "*messages.Page",
		&messages.Query{RequestId: "d", Start: 2, End: 1}:                            "CODE_BAD_REQUEST",
		&messages.Query{RequestId: "e", ContentTopics: []string{secret}}:             "CODE_FORBIDDEN",
		&messages.Query{RequestId: "f", ContentTopics: []string{secret}}:             "CODE_FORBIDDEN",
		&messages.Query{ContentTopics: []string{secret}}:                             "CODE_FORBIDDEN",
		&messages.Query{RequestId: "g", ContentTopics: []string{fatal}}:              "CODE_INTERNAL",
		&messages.Subscribe{RequestId: "h", Id: "1", ContentTopics: []string{fatal}}: "*messages.Accepted",
		&messages.Subscribe{RequestId: "i", Subscriber: "nobody"}:                    "CODE_BAD_REQUEST",
		&messages.Unsubscribe{RequestId: "j", Id: "2"}:                               "CODE_NOT_FOUND",
		&messages.Page{RequestId: "not a request"}:                                   "CODE_BAD_REQUEST",
	} {
		want[request.GetRequestId()] = outcome
		system.Root.RequestWithCustomSender(node.PID(), request, asker.pid)
	}
	for range want {
		answer := expect[identified](t, asker)
		got[answer.GetRequestId()] = fmt.Sprintf("%T", answer)
		switch answer := answer.(type) {
		case *messages.Failure:
			got[answer.RequestId] = answer.Code.String()
		case *messages.Page:
			if len(answer.Entries) == 0 {
				t.Error("the page has lost its entries")
			}
		}
	}
	if !maps.Equal(got, want) {
		t.Errorf("the answers are\n%v, want\n%v", got, want)
	}
	if accepted := ask[*messages.Accepted](t, asker, node, &messages.Unsubscribe{RequestId: "k"}); accepted.RequestId != "k" {
		t.Errorf("an unsubscribe got %v", accepted)
	}
	if shared.RequestId != "stale" {
		t.Errorf("the hook's own error was changed to %v", shared)
	}
}
