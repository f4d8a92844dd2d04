package subscriptions

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAnUnsubscribeStopsWhatItNamesAndNothingElse(t *testing.T) {
	served, contents := []string{"p", "q", "r"}, []string{"a", "b", "c"}
	admits := func(held Criteria, pubsub, content string) bool {
		return len(held.Where(Under(pubsub, []string{content}))) > 0
	}
	rapid.Check(t, func(t *rapid.T) {
		anyPubsub := rapid.SampledFrom([]string{"", "p", "q", "r", "not served"})
		before, after := Criteria{}, Criteria{}
		for range rapid.IntRange(0, 6).Draw(t, "count") {
			criterion := Criterion{anyPubsub.Draw(t, "held pubsub"), rapid.SampledFrom(contents).Draw(t, "held content")}
			before[criterion], after[criterion] = struct{}{}, struct{}{}
		}
		pubsub, named := anyPubsub.Draw(t, "pubsub"), rapid.SliceOfN(rapid.SampledFrom(contents), 0, 2).Draw(t, "contents")
		add, remove := before.Unsubscribing(pubsub, named, served)
		for _, criterion := range add {
			after[criterion] = struct{}{}
		}
		for _, criterion := range remove {
			delete(after, criterion)
		}
		if len(after) != len(before)+len(add)-len(remove) {
			t.Errorf("adding %v to %v and removing %v gives %v", add, before, remove, after)
		}
		for _, p := range served {
			for _, c := range contents {
				stopped := (pubsub == "" || pubsub == p) && (len(named) == 0 || slices.Contains(named, c))
				if admits(after, p, c) != (admits(before, p, c) && !stopped) {
					t.Errorf("%v became %v, which is wrong for %s %s", before, after, p, c)
				}
			}
		}
	})
}
