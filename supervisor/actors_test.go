package supervisor_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
)

// probe is an actor of the caller's that hands the test what the node sends it.
type probe struct {
	system *actor.ActorSystem
	pid    *actor.PID
	// inbox has no buffer, so the actor is as slow as the test.
	inbox chan proto.Message
}

func newProbe(t *testing.T, system *actor.ActorSystem) *probe {
	p := &probe{system: system, inbox: make(chan proto.Message)}
	p.pid = system.Root.Spawn(actor.PropsFromFunc(func(c actor.Context) {
		if m, is := c.Message().(proto.Message); is && m.ProtoReflect().Descriptor().ParentFile().Package() == "wakurouter.v1" {
			select {
			case p.inbox <- m:
			case <-t.Context().Done():
			}
		}
	}))
	return p
}

func ask[Reply proto.Message](t *testing.T, p *probe, node *supervisor.Node, request proto.Message) Reply {
	t.Helper()
	p.system.Root.RequestWithCustomSender(node.PID(), request, p.pid)
	return expect[Reply](t, p)
}

func expect[Message proto.Message](t *testing.T, p *probe) Message {
	t.Helper()
	got := next(t, p.inbox)
	message, is := got.(Message)
	if !is {
		t.Fatalf("got %T %v, want %T", got, got, message)
	}
	return message
}

func TestAnActorIsAFirstClassSubscriber(t *testing.T) {
	system, ended := actor.NewActorSystem(), make(chan string, 1)
	node := start(t, supervisor.Config{Parent: system.Root, Hooks: actors.Hooks{Event: func(event *messages.Event) {
		if event.Kind == messages.Event_KIND_SESSION_ENDED {
			ended <- event.Reason
		}
	}}})
	reader, writer := newProbe(t, system), newProbe(t, system)
	ask[*messages.Accepted](t, reader, node, &messages.Subscribe{Id: "mine", ContentTopics: []string{chat}})
	ask[*messages.Accepted](t, writer, node, &messages.Subscribe{Id: "a gift", ContentTopics: []string{"/myapp/1/news/proto"}, Subscriber: reader.pid.Id})

	published := ask[*messages.Published](t, writer, node, &messages.Publish{Message: text("hello")})
	if delivery := expect[*messages.Delivery](t, reader); delivery.SubscriptionId != "mine" || string(delivery.Entry.Hash) != string(published.Hash) {
		t.Errorf("delivered %v for %v", delivery, published)
	}
	if page := ask[*messages.Page](t, writer, node, &messages.Query{}); len(page.Entries) != 1 {
		t.Errorf("history is %v", page)
	}
	for _, bad := range []proto.Message{&messages.Publish{}, &messages.Query{Start: 2, End: 1}, &messages.Unsubscribe{}, &messages.Page{}} {
		if failure := ask[*messages.Failure](t, writer, node, bad); failure.Code >= messages.Code_CODE_INTERNAL {
			t.Errorf("%T: %v", bad, failure)
		}
	}

	ask[*messages.Accepted](t, reader, node, &messages.Unsubscribe{Id: "mine"})
	if subscribers := node.Subscribers(); len(subscribers) != 1 || len(subscribers[0].Criteria) != 1 {
		t.Fatalf("subscribers are %v", subscribers)
	}
	system.Root.Stop(reader.pid)
	if reason := next(t, ended); reason != "left" {
		t.Errorf("the session ended as %q", reason)
	}
}

func TestWithoutHistoryASlowActorIsDismissedAndItsMailboxStaysSmall(t *testing.T) {
	system := actor.NewActorSystem()
	node := start(t, supervisor.Config{Parent: system.Root, NoStore: true, Limits: actors.Limits{PeerQueueBytes: 200_000}})
	slow := newProbe(t, system)
	ask[*messages.Accepted](t, slow, node, &messages.Subscribe{})
	for range 100 {
		must(node.Publish(t.Context(), "", text(strings.Repeat("x", 50_000))))
	}
	for deliveries := 0; ; deliveries++ {
		if dismissed, is := next(t, slow.inbox).(*messages.Dismissed); is {
			if deliveries > 1 || dismissed.Reason != "slow_consumer" {
				t.Errorf("%d deliveries, then %v", deliveries, dismissed)
			}
			break
		}
	}
	ask[*messages.Accepted](t, slow, node, &messages.Subscribe{})
	must(node.Publish(t.Context(), "", text("again")))
	expect[*messages.Delivery](t, slow)
}

func TestSlowSubscribersInTheProcessFallBehindIntoHistory(t *testing.T) {
	system := actor.NewActorSystem()
	node := start(t, supervisor.Config{Parent: system.Root, Limits: actors.Limits{PeerQueueBytes: 200_000}})
	slow, channel := newProbe(t, system), must(node.Subscribe(t.Context(), ""))
	ask[*messages.Accepted](t, slow, node, &messages.Subscribe{})
	payload := func(i int) string { return fmt.Sprintf("%-50000d", i) }
	for i := range 100 {
		must(node.Publish(t.Context(), "", text(payload(i))))
	}
	if status := node.Status(); status.SubscribersBehind != 2 || status.QueuedBytes > 400_000 {
		t.Errorf("%d are behind, and %d bytes are queued", status.SubscribersBehind, status.QueuedBytes)
	}
	for i := range 100 {
		for _, entry := range []*messages.Entry{expect[*messages.Delivery](t, slow).Entry, next(t, channel.C)} {
			if string(entry.GetMessage().GetPayload()) != payload(i) {
				t.Fatalf("message %d is %.9q", i, entry.GetMessage().GetPayload())
			}
		}
	}
}

func TestTheTreeLivesUnderTheCallersSupervisor(t *testing.T) {
	system, nodes, siblings := actor.NewActorSystem(), make(chan *supervisor.Node, 1), make(chan *actor.PID, 1)
	siblingStarts := make(chan struct{}, 2)
	parent := system.Root.Spawn(actor.PropsFromFunc(func(c actor.Context) {
		if _, is := c.Message().(*actor.Started); is {
			nodes <- must(supervisor.Start(t.Context(), supervisor.Config{Parent: c}))
			siblings <- c.Spawn(actor.PropsFromFunc(func(c actor.Context) {
				switch m := c.Message().(type) {
				case *actor.Started:
					siblingStarts <- struct{}{}
				case string:
					panic(m)
				}
			}))
		}
	}, actor.WithSupervisor(actor.NewAllForOneStrategy(3, time.Minute, actor.DefaultDecider))))
	node := next(t, nodes)
	subscription := must(node.Subscribe(t.Context(), "", chat))

	next(t, siblingStarts)
	system.Root.Send(next(t, siblings), "a fault that restarts the whole tree too")
	next(t, siblingStarts)
	message := text("after the restart")
	for _, err := node.Publish(t.Context(), "", message); err != nil; _, err = node.Publish(t.Context(), "", message) {
		<-time.Tick(time.Millisecond)
	}
	next(t, subscription.C)

	system.Root.Stop(parent)
	next(t, node.Done())
	if !strings.Contains(fmt.Sprint(node.Err()), "supervisor stopped it") {
		t.Errorf("the node reports %v", node.Err())
	}
}

func TestASubscriberMustBeALiveActor(t *testing.T) {
	system := actor.NewActorSystem()
	node := start(t, supervisor.Config{Parent: system.Root})
	for _, request := range []*messages.Subscribe{{}, {Subscriber: "nobody"}, nil} {
		reply, err := system.Root.RequestFuture(node.PID(), request, time.Minute).Result()
		if failure, _ := reply.(*messages.Failure); !strings.Contains(failure.GetReason(), "Subscriber") {
			t.Errorf("%v got %T %v, %v", request, reply, reply, err)
		}
	}
	if subscribers := node.Subscribers(); len(subscribers) != 0 {
		t.Errorf("left behind: %v", subscribers)
	}
}

func TestAnActorsSecondUnsubscribeLeavesItsOtherSubscriptions(t *testing.T) {
	system := actor.NewActorSystem()
	node, reader := start(t, supervisor.Config{Parent: system.Root}), newProbe(t, system)
	for _, id := range []string{"a", "b", "c"} {
		ask[*messages.Accepted](t, reader, node, &messages.Subscribe{Id: id})
	}
	ask[*messages.Accepted](t, reader, node, &messages.Unsubscribe{Id: "a"})
	if failure := ask[*messages.Failure](t, reader, node, &messages.Unsubscribe{Id: "a"}); failure.Code != messages.Code_CODE_NOT_FOUND {
		t.Errorf("the second got %v", failure.Code)
	}
	ask[*messages.Accepted](t, reader, node, &messages.Unsubscribe{})
	if subscribers := node.Subscribers(); len(subscribers) != 0 {
		t.Errorf("an unsubscribe with no id left %v", subscribers)
	}
}

func TestAParentThatRestartsCanStartTheNodeAgain(t *testing.T) {
	system, dir, nodes := actor.NewActorSystem(), t.TempDir(), make(chan *supervisor.Node, 1)
	var node *supervisor.Node
	parent := system.Root.Spawn(actor.PropsFromFunc(func(c actor.Context) {
		switch m := c.Message().(type) {
		case *actor.Started:
			node = must(supervisor.Start(t.Context(), supervisor.Config{Parent: c, DataDir: dir}))
			nodes <- node
		case *actor.Restarting, *actor.Stopping:
			if err := node.Shutdown(context.Background()); err != nil {
				t.Error(err)
			}
		case string:
			panic(m)
		}
	}))
	must(next(t, nodes).Publish(t.Context(), "", text("kept")))
	system.Root.Send(parent, "a fault of the parent's")
	second := next(t, nodes)
	if page := must(second.Query(t.Context(), &messages.Query{})); len(page.Entries) != 1 {
		t.Errorf("history is %v", page)
	}
	system.Root.Stop(parent)
	next(t, second.Done())
}
