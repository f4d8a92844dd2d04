package subscriptions

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line, parsed next, can still choose another
	m.Run()
}

var (
	anyPubsub    = rapid.SampledFrom([]string{"", "p", "q", messages.MailTopic})
	anyContent   = rapid.SampledFrom([]string{"", "a", "b"})
	anyCriterion = rapid.Custom(func(t *rapid.T) Criterion {
		return Criterion{anyPubsub.Draw(t, "pubsub"), anyContent.Draw(t, "content")}
	})
)

func TestIndexAgreesWithALinearSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		index, model := NewIndex[int](), make([]Criteria, 5)
		for id := range model {
			model[id] = Criteria{}
		}
		anyID := rapid.IntRange(0, len(model)-1)
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				criterion, id := anyCriterion.Draw(t, "criterion"), anyID.Draw(t, "id")
				index.Add(criterion, uint64(id), id)
				model[id][criterion] = struct{}{}
			},
			"remove": func(t *rapid.T) {
				criterion, id := anyCriterion.Draw(t, "criterion"), anyID.Draw(t, "id")
				index.Remove(criterion, uint64(id))
				delete(model[id], criterion)
			},
			"": func(t *rapid.T) {
				pubsub, content := cmp.Or(anyPubsub.Draw(t, "pubsub"), "p"), cmp.Or(anyContent.Draw(t, "content"), "c")
				var want []int
				for id, criteria := range model {
					if slices.ContainsFunc(slices.Collect(maps.Keys(criteria)), func(c Criterion) bool {
						return (c.PubsubTopic == pubsub || c.PubsubTopic == "" && pubsub != messages.MailTopic) &&
							(c.ContentTopic == content || c.ContentTopic == "")
					}) {
						want = append(want, id)
					}
				}
				if got := slices.Sorted(slices.Values(index.Match(nil, pubsub, content))); !slices.Equal(got, want) {
					t.Fatalf("matched %v, want %v", got, want)
				}
			},
		})
		for id, criteria := range model {
			for criterion := range criteria {
				index.Remove(criterion, uint64(id))
			}
		}
		if len(index.audiences)+len(index.places) != 0 {
			t.Fatalf("an emptied index holds %v and %v", index.audiences, index.places)
		}
	})
}

func TestWhatAnUnsubscribeRemoves(t *testing.T) {
	held := Criteria{{"p", "a"}: {}, {"p", "b"}: {}, {"q", "a"}: {}, {"", "c"}: {}}
	for _, c := range []struct {
		pubsub  string
		content []string
		want    string
	}{
		{"p", []string{"a", "a", "x"}, "[{p a}]"},
		{"p", []string{"c"}, "[{ c}]"},
		{"", []string{"a"}, "[{p a} {q a}]"},
		{"q", nil, "[{ c} {q a}]"},
		{"", nil, "[{ c} {p a} {p b} {q a}]"},
		{"r", []string{"a"}, "[]"},
	} {
		got := held.Where(Under(c.pubsub, c.content))
		slices.SortFunc(got, func(a, b Criterion) int { return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
		if fmt.Sprint(got) != c.want {
			t.Errorf("under %q %q: %v, want %s", c.pubsub, c.content, got, c.want)
		}
	}
}

func TestDeadlinesAgreeWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var deadlines Deadlines
		model := map[string]int64{}
		anyPeer, anyTime := rapid.StringMatching("[a-f]"), rapid.Int64Range(1, 20)
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				peer, at := anyPeer.Draw(t, "peer"), anyTime.Draw(t, "at")
				deadlines.Set(peer, time.Unix(at, 0))
				model[peer] = at
			},
			"clear": func(t *rapid.T) {
				peer := anyPeer.Draw(t, "peer")
				deadlines.Clear(peer)
				delete(model, peer)
			},
			"sweep": func(t *rapid.T) {
				now := anyTime.Draw(t, "now")
				for _, peer := range deadlines.Sweep(time.Unix(now, 0)) {
					if at, has := model[peer]; !has || at > now {
						t.Fatalf("%s expired at %d, with deadline %d", peer, now, at)
					}
					delete(model, peer)
				}
				for peer, at := range model {
					if at <= now {
						t.Fatalf("%s outlived %d", peer, at)
					}
				}
			},
		})
	})
}

// BenchmarkMatch finds ten subscribers, for a thousand live topics in turn.
func BenchmarkMatch(b *testing.B) {
	for _, criteria := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprintf("criteria=%d", criteria), func(b *testing.B) {
			index, topics := NewIndex[int](), make([]string, criteria/10)
			for i := range topics {
				topics[i] = fmt.Sprintf("/app/1/%07d/proto", i)
			}
			for id := range criteria {
				index.Add(Criterion{"/waku/2/rs/0/0", topics[id%len(topics)]}, uint64(id), id)
			}
			var found []int
			for i := 0; b.Loop(); i++ {
				if found = index.Match(found[:0], "/waku/2/rs/0/0", topics[i%1000*(len(topics)/1000)]); len(found) != 10 {
					b.Fatal(found)
				}
			}
		})
	}
}

// BenchmarkSweep expires some peers, and puts them back behind the rest.
func BenchmarkSweep(b *testing.B) {
	for _, waiting := range []int{10_000, 1_000_000} {
		for _, expiring := range []int{0, 10, 1000} {
			b.Run(fmt.Sprintf("waiting=%d/expiring=%d", waiting, expiring), func(b *testing.B) {
				var deadlines Deadlines
				for i := range waiting {
					deadlines.Set(strconv.Itoa(i), time.Unix(int64(i+1), 0))
				}
				now, last := int64(0), int64(waiting)
				for b.Loop() {
					now += int64(expiring)
					for _, peer := range deadlines.Sweep(time.Unix(now, 0)) {
						last++
						deadlines.Set(peer, time.Unix(last, 0))
					}
				}
			})
		}
	}
}
