package dialects_test

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("dialects.seed", 1, "the first seed of the model test")
	seedCount = flag.Uint64("dialects.seeds", 4, "how many seeds the model test tries")
)

var pubsubTopics = []string{"/waku/2/rs/0/1", "/waku/2/default-waku/proto"}

// stored is a message in the model.
type stored struct {
	message
	arrival int
	// time is the timestamp or, without one, a stand-in for the receive time,
	// which is later than every timestamp that the test gives.
	time         int64
	hash, digest []byte
}

// world is a node, and beside it a list of all that it acknowledged.
type world struct {
	*node
	random   *rand.Rand
	epoch    int64
	messages []*stored
}

func (w *world) contentTopic() string {
	return fmt.Sprintf("/model/1/%d/proto", min(w.random.IntN(12), w.random.IntN(12)))
}

// timestamp is mostly the same nanosecond, and else near enough to it to be
// confused by a double or by js-waku's milliseconds.
func (w *world) timestamp() int64 {
	switch w.random.IntN(10) {
	case 0:
		return 0
	case 1:
		return w.epoch + w.random.Int64N(3000) - 1500
	case 2:
		return w.epoch + (w.random.Int64N(10)-5)*int64(time.Millisecond)
	}
	return w.epoch
}

// write publishes a new message, or an old one changed in one part or in none.
func (w *world) write(t *testing.T) {
	t.Helper()
	m := message{pubsubTopic: pubsubTopics[w.random.IntN(2)], contentTopic: w.contentTopic(), payload: strconv.Itoa(w.random.Int()), timestamp: w.timestamp()}
	if len(w.messages) > 0 && w.random.IntN(2) == 0 {
		fresh := m
		m = w.messages[w.random.IntN(min(len(w.messages), 8))].message
		switch w.random.IntN(6) {
		case 0:
			m.pubsubTopic = fresh.pubsubTopic
		case 1, 2:
			m.timestamp = fresh.timestamp
		case 3, 4:
			m.meta = fresh.payload
		}
	}
	w.publish(t, m)
	entry := &stored{m, len(w.messages), cmp.Or(m.timestamp, w.epoch+int64(time.Hour)+int64(len(w.messages))), m.hash(), m.digest()}
	if !slices.ContainsFunc(w.messages, func(old *stored) bool { return old.message == m }) {
		w.messages = append(w.messages, entry)
	}
}

func (w *world) query(d *dialect) query {
	q := query{forward: w.random.IntN(2) == 0, pageSize: []uint64{0, 3, 7, 20, 33, 100, 101, 1 << 40}[w.random.IntN(8)]}
	for range w.random.IntN(4) {
		q.contentTopics = append(q.contentTopics, w.contentTopic())
	}
	if d != november && w.random.IntN(2) == 0 {
		q.pubsubTopic = pubsubTopics[w.random.IntN(2)]
	}
	if !d.isBeta2() && w.random.IntN(2) == 0 {
		step := []int64{1, 700, 2e6}[w.random.IntN(3)]
		if d == beta3 {
			step = 2e6 // a double cannot draw finer lines
		}
		q.start = []int64{0, w.epoch - step, w.epoch}[w.random.IntN(3)]
		q.end = []int64{0, w.epoch, w.epoch + step}[w.random.IntN(3)]
	}
	return q
}

func (d *dialect) admits(q query, m *stored) bool {
	start, end := q.start, q.end
	switch d {
	case beta3:
		start, end = start-999, end+1000
	case beta4:
		end++
	}
	return (q.pubsubTopic == "" || q.pubsubTopic == m.pubsubTopic) &&
		(len(q.contentTopics) == 0 || slices.Contains(q.contentTopics, m.contentTopic)) &&
		m.time >= start && (q.end == 0 || m.time < end)
}

func (d *dialect) compare(a, b *stored) int {
	switch {
	case d.isBeta2():
		return cmp.Compare(a.arrival, b.arrival)
	case d == v3:
		return cmp.Or(cmp.Compare(a.time, b.time), bytes.Compare(a.hash, b.hash))
	}
	return cmp.Or(cmp.Compare(a.time, b.time), bytes.Compare(a.digest, b.digest), bytes.Compare(a.hash, b.hash))
}

func (d *dialect) pageLength(q query) int {
	switch {
	case q.pageSize != 0:
		return int(min(q.pageSize, 100))
	case d == beta4 || d == v3:
		return 20
	}
	return 100
}

// ahead returns what a walk has yet to meet after last, in the order of the walk.
func (w *world) ahead(d *dialect, q query, last *stored) []*stored {
	compare := d.compare
	if !q.forward {
		compare = func(a, b *stored) int { return d.compare(b, a) }
	}
	rest := slices.DeleteFunc(slices.Clone(w.messages), func(m *stored) bool {
		return !d.admits(q, m) || (last != nil && compare(m, last) <= 0)
	})
	slices.SortFunc(rest, compare)
	return rest
}

// walk pages through a query with writes in between. Each page must be the
// model's, so each message appears exactly once and the walk ends with the last.
func (w *world) walk(t *testing.T, d *dialect, q query) {
	t.Helper()
	var last *stored
	for number := 1; ; number++ {
		rest := w.ahead(d, q, last)
		var want []message
		for _, last = range rest[:min(len(rest), d.pageLength(q))] {
			want = append(want, d.asSeen(last.message))
		}
		if !q.forward {
			slices.Reverse(want)
		}
		got := w.page(t, d, q)
		if !slices.Equal(got.messages, want) {
			t.Fatalf("%s, page %d of %+v:\n got %v\nwant %v", d.name, number, q, got.messages, want)
		}
		if wantCursor := len(rest) > len(want) || (d != v3 && len(want) > 0); wantCursor != (got.cursor != nil) {
			t.Fatalf("%s, page %d of %+v: cursor %x with %d messages to come", d.name, number, q, got.cursor, len(rest)-len(want))
		}
		if q.cursor = got.cursor; q.cursor == nil {
			return
		}
		if w.random.IntN(4) == 0 {
			w.write(t)
		}
	}
}

// asSeen leaves out what the dialect does not send.
func (d *dialect) asSeen(m message) message {
	if d != v3 {
		m.pubsubTopic = ""
	}
	return m
}

func TestEveryDialectAgreesWithTheModel(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		random := rand.New(rand.NewPCG(seed, 0))
		shards := []int{1, 2 + random.IntN(3), 5 + random.IntN(4), 9 + random.IntN(8)}[seed%4]
		t.Run(fmt.Sprintf("seed %d, %d shards", seed, shards), func(t *testing.T) {
			t.Parallel()
			w := &world{
				node:   startNode(t, "--rate-limit", "off", "--store-shards", strconv.Itoa(shards)),
				random: random,
				epoch:  time.Now().Add(-time.Hour).Truncate(time.Second).UnixNano(),
			}
			for range 400 {
				w.write(t)
			}
			for _, d := range dialects {
				w.walk(t, d, query{forward: true, pageSize: 11})
				w.walk(t, d, query{pageSize: 13})
				for range 6 {
					w.walk(t, d, w.query(d))
				}
			}
		})
	}
}
