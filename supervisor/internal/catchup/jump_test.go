package catchup

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

// timeline is a source that answers only for the last message before a time.
type timeline struct {
	times       map[string][]int64
	includesEnd bool
}

func (s timeline) Pages(_ context.Context, q *messages.Query) iter.Seq2[*messages.Page, error] {
	return func(yield func(*messages.Page, error) bool) {
		page, newest := &messages.Page{}, int64(0)
		for _, at := range s.times[q.PubsubTopic] {
			if at > newest && (q.End == 0 || at < q.End || at == q.End && s.includesEnd) {
				newest, page.Entries = at, []*messages.Entry{{Hash: fmt.Append(nil, at)}}
			}
		}
		yield(page, nil)
	}
}

func TestAJumpPassesNoMessageAndLandsNearOne(t *testing.T) {
	random, topics := rand.New(rand.NewPCG(1, 2)), []string{"a", "b", "c"}
	for range 5000 {
		days := int64(2) << random.IntN(14)
		within := period{random.Int64N(days) / 2 * day, days * day}
		source, newest := timeline{map[string][]int64{}, random.IntN(2) == 0}, within.Start
		for range random.IntN(6) {
			topic, at := topics[random.IntN(3)], max(random.Int64N(days+1)*day+random.Int64N(5)-2, 1)
			if source.times[topic] = append(source.times[topic], at); at < within.End || at == within.End && source.includesEnd {
				newest = max(newest, at)
			}
		}
		j, steps := &jump{period: within, topics: topics}, 0
		for ; !j.isDone(); steps++ {
			if err := j.step(t.Context(), source); err != nil {
				t.Fatal(err)
			}
		}
		passed := newest > within.Start && newest < within.End && newest >= j.Start
		if passed || j.Start-newest > int64(len(topics))*day+2 || steps > 100 {
			t.Fatalf("in %+v of %+v, %d steps led to %d, and the newest is at %d", within, source, steps, j.Start, newest)
		}
	}
}
