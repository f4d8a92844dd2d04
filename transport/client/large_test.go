package client_test

import (
	"bytes"
	"strconv"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestPagesShrinkForANodeThatBoundsThemByCountAlone(t *testing.T) {
	var stored []*messages.Entry
	for i := range 9 {
		stored = append(stored, sentAt(time.Unix(int64(i+1), 0), chat, strconv.Itoa(i)+string(make([]byte, 2<<20-100))))
	}
	node := newStandIn(t)
	node.serveQueries(wire.StoreID, func(query *messages.Query) (*messages.Page, error) {
		rest := stored
		for i, entry := range stored {
			if bytes.Equal(entry.Hash, query.GetCursor().GetHash()) {
				rest = stored[i+1:]
			}
		}
		if len(rest) <= int(query.Limit) {
			return &messages.Page{Entries: rest}, nil
		}
		return &messages.Page{Entries: rest[:query.Limit], Next: &messages.Cursor{}}, nil
	})
	got := 0
	for _, err := range dial(t, node.address(), client.Config{}).History(t.Context(), &messages.Query{Forward: true, Limit: 10}) {
		must(t, err)
		got++
	}
	if got != len(stored) {
		t.Errorf("got %d messages", got)
	}
}

func TestAnUndecodablePushIsLogged(t *testing.T) {
	node := newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{}, node.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	stream := node.streamToClient(t, wire.FilterPushID)
	_, err := stream.Write(wire.Frame([]byte{0xff}))
	must(t, err)
	f.awaitLog(t, "lost a push")
}
