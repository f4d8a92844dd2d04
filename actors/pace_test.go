package actors

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// pacedNode has two shards, on a disk whose sync takes a fixed virtual time.
type pacedNode struct {
	*fixture
	commits, sent atomic.Int64
}

func withSync(t *testing.T, takes time.Duration, test func(*testing.T, *pacedNode)) {
	inVirtualTime(t, func(t *testing.T) {
		n := &pacedNode{}
		n.fixture = start(t, Config{Store: &hookedStore{Backend: memoryStore(t), beforeAppend: func([]*messages.Entry) error {
			n.commits.Add(1)
			time.Sleep(takes)
			return nil
		}}})
		test(t, n)
	})
}

// timePublish returns how long the answer took.
func (n *pacedNode) timePublish() time.Duration {
	number, began := strconv.FormatInt(n.sent.Add(1), 10), time.Now()
	if _, err := n.tryPublish(message("/app/1/"+number+"/proto", number)); err != nil {
		n.t.Error(err)
	}
	return time.Since(began)
}

// takeTurns has publishers each await one answer after another, and returns the time and the commits of a round.
func (n *pacedNode) takeTurns(publishers int) (took time.Duration, commits float64) {
	const rounds = 100
	var all sync.WaitGroup
	began, before := time.Now(), n.commits.Load()
	for i := range publishers {
		all.Go(func() {
			for range rounds {
				time.Sleep(time.Duration(i+1) * 50 * time.Microsecond)
				n.timePublish()
			}
		})
	}
	all.Wait()
	return time.Since(began) / rounds, float64(n.commits.Load()-before) / rounds
}

const quickSync = 300 * time.Microsecond

func TestPublishersThatAwaitAnswersShareSyncsWithoutIdling(t *testing.T) {
	withSync(t, quickSync, func(t *testing.T, n *pacedNode) {
		for _, publishers := range []int{8, 32, 2, 1} {
			took, commits := n.takeTurns(publishers)
			if least := time.Duration(publishers)*50*time.Microsecond + quickSync; took > least*11/10 || commits > 2.2 {
				t.Errorf("a round of %d publishers took %.2f commits and %v, and could take %v", publishers, commits, took, least)
			}
		}
	})
}

func TestASteadyStreamSharesSyncsAndWaitsLittle(t *testing.T) {
	withSync(t, quickSync, func(t *testing.T, n *pacedNode) {
		var all sync.WaitGroup
		for range 2000 {
			all.Go(func() {
				if took := n.timePublish(); took > 4*time.Millisecond+quickSync {
					t.Errorf("an answer took %v", took)
				}
			})
			time.Sleep(110 * time.Microsecond)
		}
		all.Wait()
		if commits := n.commits.Load(); commits > 200 {
			t.Errorf("2,000 messages took %d commits", commits)
		}
	})
}

func TestAPublisherThatIsLeftAloneWaitsOnceAndBriefly(t *testing.T) {
	withSync(t, quickSync, func(t *testing.T, n *pacedNode) {
		n.takeTurns(8)
		var took time.Duration
		for range 10 {
			took += n.timePublish()
		}
		if idled := took - 10*quickSync; idled > time.Millisecond {
			t.Errorf("it idled for %v", idled)
		}
	})
}
