package main

import (
	"bufio"
	"context"
	"encoding/hex"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const shard = "/waku/2/rs/0/0"

func Example() {
	main()
	// Output:
	// pushed: hello
	// stored: hello
}

func say(topic, text string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: topic, Payload: []byte(text), Timestamp: time.Now().UnixNano()}
}

// logLines takes a log, a line at a time.
type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	select {
	case l <- string(line):
	default:
	}
	return len(line), nil
}

func newSystem() (*actor.ActorSystem, logLines) {
	warnings := make(logLines, 100)
	return actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger {
		return slog.New(slog.NewTextHandler(warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	})), warnings
}

func TestTheActorAnswersAndKnowsWhichAnswerFailed(t *testing.T) {
	system, warnings := newSystem()
	node := harness.Embed(t, supervisor.Config{Parent: system.Root, Hooks: actors.Hooks{Publish: func(request *messages.Publish) error {
		if request.Message.ContentTopic == answers && string(request.Message.Payload) == "rude" {
			return errors.New("not that one")
		}
		return nil
	}}})
	heard := must(node.Subscribe(t.Context(), "", answers))
	system.Root.Spawn(actor.PropsFromProducer(func() actor.Actor { return &echo{node.PID()} }))
	harness.Eventually(t, "the actor to subscribe", func() bool { return isSubscribed(node, questions) })

	rude := must(node.Publish(t.Context(), "", say(questions, "rude")))
	must(node.Publish(t.Context(), "", say(questions, "kind")))
	if answer := harness.Receive(t, heard.C, "an answer"); string(answer.Message.Payload) != "kind" {
		t.Errorf("the answer is %v", answer)
	}
	if line := harness.Receive(t, warnings, "a warning"); !strings.Contains(line, "answer "+hex.EncodeToString(rude.Hash)) {
		t.Errorf("the actor logged %s", line)
	}
}

func isSubscribed(node *supervisor.Node, topic string) bool {
	return slices.ContainsFunc(node.Subscribers(), func(s *messages.Subscriber) bool { return strings.Contains(s.String(), topic) })
}

func TestAClientOfTheHostOutlivesTheOwnersNode(t *testing.T) {
	network := must(onOwnHost("/ip4/127.0.0.1/tcp/0"))
	defer network.Host.Close()
	system, _ := newSystem()
	nodes := make(chan *supervisor.Node, 1)
	// The owner keeps its node to itself, so the test looks over its shoulder.
	config := supervisor.Config{DataDir: t.TempDir(), Network: network}
	pid := system.Root.Spawn(actor.PropsFromProducer(func() actor.Actor { return &owner{config: config} },
		actor.WithReceiverMiddleware(func(next actor.ReceiverFunc) actor.ReceiverFunc {
			return func(c actor.ReceiverContext, envelope *actor.MessageEnvelope) {
				if fault, is := envelope.Message.(string); is {
					panic(fault)
				}
				next(c, envelope)
				if _, started := envelope.Message.(*actor.Started); started {
					nodes <- c.Actor().(*owner).node
				}
			}
		})))

	started := func() *supervisor.Node {
		node := harness.Receive(t, nodes, "a node")
		harness.Eventually(t, "the actor to subscribe", func() bool { return isSubscribed(node, questions) })
		return node
	}
	node := started()
	answered := must(node.Publish(t.Context(), "", say(answers, "on which shard?")))
	phone := harness.Connect(t, node.Addrs()[0]).Subscribe(t, harness.Topic{Pubsub: answered.PubsubTopic, Content: answers})
	converse := func(question string) {
		must(node.Publish(t.Context(), "", say(questions, question)))
		phone.Await(t, question)
	}
	converse("at first")

	system.Root.Send(pid, "a fault of the owner's")
	node = started()
	converse("after the owner's restart")

	system.Root.Stop(node.PID())
	node = started()
	phone.Return(t) // a node that fails hangs up
	converse("after the node's end")

	system.Root.Stop(pid)
	if harness.Receive(t, node.Done(), "the shutdown"); node.Err() != nil {
		t.Errorf("the owner did not shut its node down: %v", node.Err())
	}
}

func TestSpawnOwnerStartsANode(t *testing.T) {
	system, _ := newSystem()
	subscribed := make(chan string, 1)
	pid := spawnOwner(system, supervisor.Config{Hooks: actors.Hooks{Subscribe: func(_ string, request *messages.Subscribe) error {
		subscribed <- request.ContentTopics[0]
		return nil
	}}})
	defer system.Root.Stop(pid)
	if topic := harness.Receive(t, subscribed, "the echo to subscribe"); topic != questions {
		t.Errorf("it subscribed to %s", topic)
	}
}

func TestANodeKeepsItsHistoryInTheBackend(t *testing.T) {
	backend := newMemory()
	node := harness.Embed(t, supervisor.Config{Store: backend})
	must(node.Publish(t.Context(), shard, say(questions, "kept")))
	direct := must(store.ReadPage(context.Background(), backend, &messages.Query{}))
	for _, page := range []*messages.Page{direct, must(node.Query(t.Context(), &messages.Query{}))} {
		if len(page.Entries) != 1 || string(page.Entries[0].Message.Payload) != "kept" {
			t.Errorf("history is %v", page)
		}
	}
}

func TestTheAPIStreamsUnderItsPrefixAndLetsTheServerStop(t *testing.T) {
	const token = "sixteen characters or more"
	node, mux := harness.Embed(t, supervisor.Config{}), http.NewServeMux()
	server := httptest.NewUnstartedServer(mux)
	if err := mountAPI(server.Config, mux, node, token); err != nil {
		t.Fatal(err)
	}
	server.Start()
	defer server.Close()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	listen := func(token string) *http.Response {
		request := must(http.NewRequestWithContext(ctx, http.MethodGet, server.URL+"/waku/live/v1/messages?contentTopics="+questions, nil))
		request.Header.Set("Authorization", "Bearer "+token)
		return must(server.Client().Do(request))
	}
	refused, stream := listen("another"), listen(token)
	defer refused.Body.Close()
	defer stream.Body.Close()
	if refused.StatusCode != http.StatusUnauthorized || stream.StatusCode != http.StatusOK {
		t.Fatalf("a wrong token gets %s, and the right one %s", refused.Status, stream.Status)
	}

	published := must(node.Publish(ctx, "", say(questions, "live")))
	for lines := bufio.NewScanner(stream.Body); !strings.Contains(lines.Text(), hex.EncodeToString(published.Hash)); {
		if !lines.Scan() {
			t.Fatalf("the stream ended without the message: %v", lines.Err())
		}
	}
	if err := server.Config.Shutdown(ctx); err != nil {
		t.Errorf("the server cannot stop while a stream is open: %v", err)
	}
}

func TestTheHookRefusesOtherApplications(t *testing.T) {
	node := harness.Embed(t, supervisor.Config{NoStore: true, Hooks: onlyMyApp})
	must(node.Publish(t.Context(), "", say(questions, "ours")))
	if _, err := node.Publish(t.Context(), "", say("/spam/1/offer/proto", "buy")); messages.AsFailure(err).GetCode() != messages.Code_CODE_FORBIDDEN {
		t.Errorf("got %v", err)
	}
}
