// Crowd connects many subscribers to a node at once, for a test. It is a program of its own since
// the race detector makes a handshake ten times as dear, and libp2p gives the last of them only 15 s.
//
// It prints a line when all have subscribed, and another with the outcome once the node has closed every connection.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

type subscriber struct {
	conn   *client.Conn
	pushes int
}

func main() {
	node, size := flag.String("node", "", "the node's multiaddr"), flag.Int("peers", 1, "how many connect")
	pubsubTopic, contentTopic := flag.String("pubsub-topic", "", "what they subscribe to"), flag.String("content-topic", "", "likewise")
	flag.Parse()

	crowd := make([]subscriber, *size)
	var joins errgroup.Group
	for i := range crowd {
		joins.Go(func() error { return crowd[i].join(*node, *pubsubTopic, *contentTopic) })
	}
	if err := joins.Wait(); err != nil {
		fmt.Fprintln(os.Stdout, err)
		return
	}
	fmt.Fprintln(os.Stdout, "subscribed")

	peersByPushes := map[int]int{}
	for i := range crowd {
		<-crowd[i].conn.Done()
		_ = crowd[i].conn.Close() // waits for the last push
		peersByPushes[crowd[i].pushes]++
	}
	fmt.Fprintf(os.Stdout, "%d had one push, and %d none\n", peersByPushes[1], peersByPushes[0])
}

func (s *subscriber) join(node, pubsubTopic, contentTopic string) (err error) {
	config := client.Config{Timeout: time.Minute, OnMessage: func(*messages.Entry) { s.pushes++ }}
	if s.conn, err = client.Dial(context.Background(), node, config); err != nil {
		return err
	}
	return s.conn.Subscribe(context.Background(), pubsubTopic, contentTopic)
}
