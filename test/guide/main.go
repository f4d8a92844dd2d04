package main

import (
	"context"
	"fmt"
	"log"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
)

func main() {
	const chat = "/myapp/1/chat/proto"
	ctx := context.Background()
	node := must(supervisor.Start(ctx, supervisor.Config{}))

	subscription := must(node.Subscribe(ctx, "", chat))
	must(node.Publish(ctx, "", &messages.WakuMessage{ContentTopic: chat, Payload: []byte("hello")}))
	fmt.Printf("pushed: %s\n", (<-subscription.C).Message.Payload)

	page := must(node.Query(ctx, &messages.Query{ContentTopics: []string{chat}}))
	fmt.Printf("stored: %s\n", page.Entries[0].Message.Payload)

	if err := node.Shutdown(ctx); err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
