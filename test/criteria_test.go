package test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestARequestMayNameAsManyTopicsAsAPeerMayHold(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	p, most := harness.Connect(t, node.Addrs()[0]), actors.DefaultLimits().PeerCriteria
	var topics []string
	for i := range most + 1 {
		topics = append(topics, fmt.Sprintf("%0512d", i))
	}
	wantStatus(t, p.Ask(t, harness.FilterSubscribe, rawFilterRequest(rawSubscribe, rawShard0, topics...)), 503, fmt.Sprint("at most ", most))
	rawFilter(t, p, 200, rawSubscribe, rawShard0, topics[:most]...)
	publishLocally(t, node, rawShard0, topics[most-1], "on the last")
	wantPayloads(t, p, "on the last")
	rawFilter(t, p, 503, rawUnsubscribe, rawShard0, topics...)
	rawFilter(t, p, 200, rawUnsubscribe, rawShard0, topics[:most]...)
	rawFilter(t, p, 404, rawPing, "")

	rawLegacyFilter(t, p, rawLegacyRequest("id", 1, rawShard0, topics[:most]))
	wantMetric(t, node, float64(most), "wakurouter_criteria")
}

func TestALegacyUnsubscribeStopsOnlyThePubsubTopicThatItNames(t *testing.T) {
	t.Parallel()
	for _, id := range []string{"any", "a fresh id, as nwaku sends"} {
		node := harness.Embed(t, supervisor.Config{})
		p := connectLooping(t, node)
		rawLegacyFilter(t, p, rawLegacyRequest("any", 1, "", []string{"a", "end"}))
		rawLegacyFilter(t, p, rawLegacyRequest(id, 0, rawShard0, []string{"a"}))
		publishLocally(t, node, rawShard0, "a", "stopped")
		publishLocally(t, node, rawShard1, "a", "goes on")
		rawLegacyFilter(t, p, rawLegacyRequest(id, 0, "", []string{"a"}))
		publishLocally(t, node, rawShard1, "a", "stopped too")
		publishLocally(t, node, rawShard0, "end", "last")
		if got := nextLegacyPushes(t, p, 2); !slices.Equal(got, []string{"any:goes on", "any:last"}) {
			t.Errorf("unsubscribed by %q, and was pushed %q", id, got)
		}
	}
}
