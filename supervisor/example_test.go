package supervisor_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

const chat = "/myapp/1/chat/proto"

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// A node with no network, and its history in memory.
func Example() {
	ctx := context.Background()
	node, err := supervisor.Start(ctx, supervisor.Config{})
	check(err)

	subscription, err := node.Subscribe(ctx, "", chat)
	check(err)
	_, err = node.Publish(ctx, "", &messages.WakuMessage{ContentTopic: chat, Payload: []byte("hello")})
	check(err)
	fmt.Printf("pushed: %s\n", (<-subscription.C).Message.Payload)

	page, err := node.Query(ctx, &messages.Query{ContentTopics: []string{chat}})
	check(err)
	fmt.Printf("stored: %s\n", page.Entries[0].Message.Payload)

	check(node.Shutdown(ctx))
	// Output:
	// pushed: hello
	// stored: hello
}

// A node that light peers can reach, and that refuses what is not its application's.
func Example_network() {
	ctx := context.Background()
	node, err := supervisor.Start(ctx, supervisor.Config{
		Network: transport.Config{Listen: []string{"/ip4/127.0.0.1/tcp/0/ws"}},
		Hooks: actors.Hooks{Publish: func(request *messages.Publish) error {
			if !strings.HasPrefix(request.Message.ContentTopic, "/myapp/") {
				return errors.New("this node is for myapp")
			}
			return nil
		}},
	})
	check(err)

	phone, err := client.Dial(ctx, node.Addrs()[0], client.Config{})
	check(err)
	_, err = phone.Publish(ctx, "", &messages.WakuMessage{ContentTopic: "/spam/1/offer/proto", Payload: []byte("buy")})
	fmt.Println(messages.AsFailure(err).Code)

	check(phone.Close())
	check(node.Shutdown(ctx))
	// Output: CODE_FORBIDDEN
}

// An actor of the caller's subscribes and publishes by request.
func ExampleNode_PID() {
	ctx, system := context.Background(), actor.NewActorSystem()
	node, err := supervisor.Start(ctx, supervisor.Config{Parent: system.Root})
	check(err)

	heard := make(chan string)
	system.Root.Spawn(actor.PropsFromFunc(func(c actor.Context) {
		switch m := c.Message().(type) {
		case *actor.Started:
			c.Request(node.PID(), &messages.Subscribe{ContentTopics: []string{chat}})
		case *messages.Accepted:
			c.Request(node.PID(), &messages.Publish{Message: &messages.WakuMessage{ContentTopic: chat, Payload: []byte("hello")}})
		case *messages.Delivery:
			heard <- string(m.Entry.Message.Payload)
		case *messages.Failure:
			heard <- m.Reason
		}
	}))
	fmt.Println(<-heard)

	check(node.Shutdown(ctx))
	// Output: hello
}
