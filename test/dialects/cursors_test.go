package dialects_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestCursorsWorkOnAnotherNode(t *testing.T) {
	t.Parallel()
	nodes := []*node{startNode(t, "--store-shards", "1"), startNode(t, "--store-shards", "5")}
	var all []message
	epoch := time.Now().UnixNano()
	for i := range 60 {
		// Each payload comes twice at once, under two pubsub topics, and again later.
		all = append(all, message{pubsubTopics[i%2], fmt.Sprint("/t", i/2%3), strconv.Itoa(i / 2 % 15), "", epoch + int64(i/30)*1e6})
	}
	for i := range all {
		nodes[0].publish(t, all[i])
		nodes[1].publish(t, all[len(all)-1-i])
	}
	for _, d := range []*dialect{beta4, v3} {
		for _, forward := range []bool{true, false} {
			want := readAll(t, d, query{forward: forward, pageSize: 100}, nodes[0])
			if got := readAll(t, d, query{forward: forward, pageSize: 7}, nodes...); len(got) != len(all) || !slices.Equal(got, want) {
				t.Errorf("%s, forward %v:\n got %v\nwant %v", d.name, forward, got, want)
			}
		}
	}
}

// js-waku knows neither the receive time nor more than milliseconds.
func TestBeta4TakesACursorThatTheClientBuilt(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	epoch := time.Now().Truncate(time.Millisecond).UnixNano()
	var all []message
	for i := range 3 {
		all = append(all, message{pubsubTopics[0], "/t", "same", strconv.Itoa(i), epoch + int64(i)*5e6 + 987_654})
		n.publish(t, all[i])
	}
	got := n.page(t, beta4, query{forward: true, cursor: beta4.index(all[1].digest(), epoch+5e6)})
	if want := []message{beta4.asSeen(all[2])}; !slices.Equal(got.messages, want) {
		t.Errorf("got %v, want %v", got.messages, want)
	}
}

func TestPagesAreCappedByBytes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	const count = 30
	for i := range count {
		n.publish(t, message{pubsubTopic: pubsubTopics[0], contentTopic: "/t", payload: fmt.Sprint(i, strings.Repeat(" ", 149<<10))})
	}
	for _, d := range dialects {
		if first := len(n.page(t, d, query{pageSize: 100}).messages); first == 0 || first*149<<10 > 3<<20 {
			t.Errorf("%s: a page of %d messages", d.name, first)
		}
		if got := readAll(t, d, query{pageSize: 100}, n); len(got) != count || len(slices.Compact(got)) != count {
			t.Errorf("%s: got %d messages, want %d", d.name, len(got), count)
		}
	}
}

func TestV3LooksUpHashes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	var all []message
	for i := range 4 {
		all = append(all, message{pubsubTopics[0], fmt.Sprint("/t", i), "x", "", time.Now().UnixNano()})
		n.publish(t, all[i])
	}
	hashes := slices.Concat(nested(20, all[3].hash()), nested(20, message{}.hash()), nested(20, all[1].hash()), nested(20, all[3].hash()))
	lookUp := func(q query) page { return v3.decode(t, n.mustAsk(t, v3, append(v3.body(q), hashes...))) }

	// js-waku sends a pubsub topic too, and always asks once more.
	if got := lookUp(query{pubsubTopic: pubsubTopics[0], forward: true}); !slices.Equal(got.messages, []message{all[1], all[3]}) {
		t.Errorf("got %+v", got)
	}
	if got := lookUp(query{forward: true, cursor: all[3].hash()}); got.refusal != 0 || len(got.messages) != 0 {
		t.Errorf("past the last hash: got %+v", got)
	}

	presence := n.mustAsk(t, v3, hashes)[20]
	if len(presence) != 2 || !slices.Equal(presence[0].bytes, nested(1, all[1].hash())) || !slices.Equal(presence[1].bytes, nested(1, all[3].hash())) {
		t.Errorf("presence: got %v, want two bare hashes", presence)
	}
}

// readAll pages through a query, asking the nodes in turn.
func readAll(t *testing.T, d *dialect, q query, nodes ...*node) (all []message) {
	t.Helper()
	for i := range 1000 {
		p := nodes[i%len(nodes)].page(t, d, q)
		if q.forward {
			all = append(all, p.messages...)
		} else {
			all = append(p.messages, all...)
		}
		if q.cursor = p.cursor; q.cursor == nil {
			return all
		}
	}
	t.Fatalf("%s: paging does not end", d.name)
	return nil
}

func payloads(all []message) (texts []string) {
	for _, m := range all {
		texts = append(texts, m.payload)
	}
	return texts
}
