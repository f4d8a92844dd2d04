package client_test

import (
	"context"
	"fmt"
	"log"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// startNode runs a node for an example to talk to.
func startNode() (address string, stop func()) {
	node, err := supervisor.Start(context.Background(), supervisor.Config{
		Network: transport.Config{Listen: []string{"/ip4/127.0.0.1/tcp/0"}},
	})
	if err != nil {
		log.Panic(err)
	}
	return node.Addrs()[0], func() { _ = node.Shutdown(context.Background()) }
}

func Example() {
	ctx := context.Background()
	address, stop := startNode()
	defer stop()

	received := make(chan *messages.Entry, 1)
	c, err := client.New([]string{address}, client.Config{
		OnMessage: func(entry *messages.Entry) { received <- entry },
	})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	if err := c.Subscribe(ctx, "", "/myapp/1/chat/proto"); err != nil {
		log.Panic(err)
	}
	if _, err := c.Publish(ctx, "", &messages.WakuMessage{ContentTopic: "/myapp/1/chat/proto", Payload: []byte("hello")}); err != nil {
		log.Panic(err)
	}
	entry := <-received
	fmt.Printf("%s on %s\n", entry.Message.Payload, entry.PubsubTopic)
	// Output: hello on /waku/2/rs/0/0
}

func ExampleClient_History() {
	ctx := context.Background()
	first, stopFirst := startNode()
	defer stopFirst()
	second, stopSecond := startNode()
	defer stopSecond()

	// Each node has a part of the conversation.
	for i, address := range []string{first, second, first} {
		conn, err := client.Dial(ctx, address, client.Config{})
		if err != nil {
			log.Panic(err)
		}
		if _, err := conn.Publish(ctx, "", &messages.WakuMessage{ContentTopic: "/myapp/1/chat/proto", Payload: fmt.Append(nil, "line ", i)}); err != nil {
			log.Panic(err)
		}
		_ = conn.Close()
	}

	c, err := client.New([]string{first, second}, client.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
	for entry, err := range c.History(ctx, &messages.Query{ContentTopics: []string{"/myapp/1/chat/proto"}, Forward: true}) {
		if err != nil {
			log.Print("the answer may have holes: ", err)
			continue
		}
		fmt.Printf("%s\n", entry.Message.Payload)
	}
	// Output:
	// line 0
	// line 1
	// line 2
}

func ExampleDial() {
	ctx := context.Background()
	address, stop := startNode()
	defer stop()

	conn, err := client.Dial(ctx, address, client.Config{Muxer: client.Mplex})
	if err != nil {
		log.Panic(err)
	}
	defer conn.Close()
	cluster, err := conn.Cluster(ctx)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println("cluster", cluster.ID, "with shards", cluster.Shards())
	// Output: cluster 0 with shards [0 1 2 3 4 5 6 7]
}
