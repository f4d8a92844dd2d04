package pebble_test

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

var (
	growth   = flag.Int("growth", 10, "how many times larger the large archive of a benchmark is")
	archives = flag.String("archives", "", "a folder in which benchmarks keep their archives for the next run")
)

const (
	baseSize   = 50_000
	rareTopics = 50
	rarePubsub = "/waku/2/rs/0/7"
)

// sized is an archive whose every entry can be made again from its number.
type sized struct {
	*pebble.Backend
	size  int
	entry func(i, size int) *messages.Entry
}

func (a sized) any(r *rand.Rand) *messages.Entry { return a.entry(r.IntN(a.size), a.size) }

func noise(seed, size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(payload)
	return payload
}

// rare reports whether an entry is one of 21 on one of the rare topics, which
// are spread evenly over the archive, and on which.
func rare(i, size int) (topic int, ok bool) {
	gap := size / (21 * rareTopics)
	return i / gap % rareTopics, i%gap == 0
}

// chatEntry has 1 KiB on one of 500 topics, or a rare one. The second tenth of
// the archive shares one timestamp.
func chatEntry(i, size int) *messages.Entry {
	pubsub, m := messages.DefaultPubsubTopic, &messages.WakuMessage{Payload: noise(i, 1<<10), ContentTopic: room(i % 500), Timestamp: at(i).UnixNano()}
	if topic, ok := rare(i, size); ok {
		pubsub, m.ContentTopic = rarePubsub, room(500+topic)
	}
	if i*10/size == 1 {
		m.Timestamp = at(size / 10).UnixNano()
	}
	return messages.NewEntry(pubsub, m, at(i+5).UnixNano())
}

func mailTopic(i int) [4]byte { return [4]byte(noise(i, 4)) }

// mailEntry has 256 bytes on one of 5,000 topics, or a rare one, and a timestamp in whole seconds.
func mailEntry(i, size int) *messages.Entry {
	topic := i % 5000
	if n, ok := rare(i, size); ok {
		topic = 5000 + n
	}
	m := &messages.WakuMessage{Payload: noise(i, 256), ContentTopic: messages.MailContentTopic(mailTopic(topic)), Timestamp: at(i - i%1000).UnixNano()}
	return messages.NewEntry(messages.MailTopic, m, at(i).UnixNano())
}

func build(b *testing.B, name string, size int, entry func(i, size int) *messages.Entry) sized {
	dir := filepath.Join(cmp.Or(*archives, b.TempDir()), name+"-"+strconv.Itoa(size))
	const shards = 4
	a := sized{open(b, dir, pebble.Options{Shards: shards}), size, entry}
	const batch = 2000
	for first := int(storetest.Usage(b, a).Messages) / batch * batch; first < size; first += batch {
		entries := make([]*messages.Entry, batch)
		for i := range entries {
			entries[i] = entry(first+i, size)
		}
		var writers errgroup.Group
		for i, own := range storetest.Split(entries, shards) {
			writers.Go(func() error { _, err := a.Shards()[i].Append(b.Context(), own); return err })
		}
		must(b, writers.Wait())
	}
	b.Logf("%s: %.0f disk bytes for each entry", filepath.Base(dir), float64(diskBytes(b, dir))/float64(size))
	return a
}

type shape struct {
	name string
	// query returns a random query of the shape, which finds at least least entries.
	query func(sized, *rand.Rand) *messages.Query
	least int
}

// compare times the same queries on a small and a large archive, in turns, and
// reports the two medians and their ratio.
func compare(b *testing.B, name string, entry func(i, size int) *messages.Entry, shapes []shape) {
	pair := []sized{build(b, name, baseSize, entry), build(b, name, baseSize**growth, entry)}
	for _, shape := range shapes {
		b.Run(shape.name, func(b *testing.B) {
			random, times := rand.New(rand.NewPCG(1, 1)), make([][]time.Duration, len(pair))
			for b.Loop() {
				for i, a := range pair {
					query, start := shape.query(a, random), time.Now()
					page, err := store.ReadPage(b.Context(), a, query)
					times[i] = append(times[i], time.Since(start))
					if got := len(page.GetEntries()); err != nil || got < shape.least {
						b.Fatalf("%d entries from an archive of %d: %v", got, a.size, err)
					}
				}
			}
			small, large := median(times[0]), median(times[1])
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(small, "small-µs")
			b.ReportMetric(large, "large-µs")
			b.ReportMetric(large/small, "ratio")
		})
	}
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2]) / float64(time.Microsecond)
}

func rooms(r *rand.Rand, count int) (topics []string) {
	for _, i := range r.Perm(500)[:count] {
		topics = append(topics, room(i))
	}
	return topics
}

func cursorAt(entry *messages.Entry, order messages.Order) *messages.Cursor {
	if key := store.KeyOf(entry, order); order != messages.Order_ORDER_TIME_HASH {
		return &messages.Cursor{Digest: key.Digest[:], Time: key.Time}
	}
	return &messages.Cursor{Hash: entry.GetHash()}
}

func BenchmarkPageAsHistoryGrows(b *testing.B) {
	shapes := []shape{{"100 hashes", func(a sized, r *rand.Rand) *messages.Query {
		query := &messages.Query{Limit: 100}
		for range 100 {
			query.Hashes = append(query.Hashes, a.any(r).GetHash())
		}
		return query
	}, 95}}
	for order := range messages.Order(len(messages.Order_name)) {
		add := func(name string, set func(*messages.Query, sized, *rand.Rand)) {
			shapes = append(shapes, shape{fmt.Sprintf("%v/%s", order, name), func(a sized, r *rand.Rand) *messages.Query {
				query := &messages.Query{Order: order}
				set(query, a, r)
				return query
			}, 20})
		}
		add("any topic", func(*messages.Query, sized, *rand.Rand) {})
		add("rare pubsub topic", func(q *messages.Query, _ sized, _ *rand.Rand) { q.PubsubTopic = rarePubsub })
		add("one topic", func(q *messages.Query, _ sized, r *rand.Rand) { q.ContentTopics = rooms(r, 1) })
		add("ten topics", func(q *messages.Query, _ sized, r *rand.Rand) { q.ContentTopics = rooms(r, 10) })
		add("rare topic", func(q *messages.Query, _ sized, r *rand.Rand) {
			q.ContentTopics = []string{room(500 + r.IntN(rareTopics))}
		})
		add("deep page", func(q *messages.Query, a sized, r *rand.Rand) {
			q.Cursor = cursorAt(a.entry(a.size/5+r.IntN(a.size/2), a.size), order)
		})
		add("equal timestamps", func(q *messages.Query, a sized, r *rand.Rand) {
			q.Cursor, q.Forward = cursorAt(a.entry(a.size/10+r.IntN(a.size/10), a.size), order), true
		})
	}
	compare(b, "chat", chatEntry, shapes)
}

func BenchmarkMailPageAsHistoryGrows(b *testing.B) {
	mail := func(name string, least int, set func(*messages.Query, *rand.Rand)) shape {
		return shape{name, func(_ sized, r *rand.Rand) *messages.Query {
			query := &messages.Query{PubsubTopic: messages.MailTopic, Forward: true, Limit: messages.MaxMailPageSize}
			set(query, r)
			return query
		}, least}
	}
	bloom := func(first, among, count int) func(*messages.Query, *rand.Rand) {
		return func(q *messages.Query, r *rand.Rand) {
			q.Bloom = make([]byte, messages.BloomSize)
			for _, i := range r.Perm(among)[:count] {
				storetest.AddToBloom(q.Bloom, mailTopic(first+i))
			}
		}
	}
	compare(b, "mail", mailEntry, []shape{
		mail("full bloom", 1000, bloom(0, 5000, 5000)),
		mail("bloom of 100 topics", 1000, bloom(0, 5000, 100)),
		mail("bloom of 50 rare topics", 1000, bloom(5000, rareTopics, rareTopics)),
		mail("bloom of one rare topic", 21, bloom(5000, rareTopics, 1)),
		mail("200 topics", 1000, func(q *messages.Query, r *rand.Rand) {
			for _, i := range r.Perm(5000)[:200] {
				q.ContentTopics = append(q.ContentTopics, messages.MailContentTopic(mailTopic(i)))
			}
		}),
	})
}
