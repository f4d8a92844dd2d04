//go:build unix

package postgres

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

const (
	benchSpan    = 48 * time.Hour
	benchTopics  = 200
	benchPayload = 256
	benchBatch   = 1000
)

// benchArchive is two days of traffic, and a sample of it to page from.
type benchArchive struct {
	*Backend
	url     string
	samples []*messages.Entry
}

func benchTopic(i int) (pubsubTopic, contentTopic string) {
	return messages.Cluster{}.ShardTopic(uint16(i % messages.DefaultShardCount)), fmt.Sprintf("/app/1/room-%d/proto", i%benchTopics)
}

func benchEntries(g *storetest.Generator, count int, at, step int64) []*messages.Entry {
	entries := make([]*messages.Entry, count)
	for i := range entries {
		pubsubTopic, contentTopic := benchTopic(g.IntN(benchTopics))
		entries[i] = messages.NewEntry(pubsubTopic, &messages.WakuMessage{Payload: g.Bytes(benchPayload), ContentTopic: contentTopic, Timestamp: at}, at)
		at += step
	}
	return entries
}

func fillArchive(b *testing.B, url string, count int) benchArchive {
	a, g := benchArchive{Backend: open(b, url), url: url}, storetest.NewGenerator(1)
	var spent time.Duration
	for first := 0; first < count; first += benchBatch {
		step := int64(benchSpan) / int64(count)
		batch := benchEntries(g, benchBatch, storetest.Epoch-step*int64(count-first), step)
		began := time.Now()
		storetest.Append(b, a, batch)
		spent += time.Since(began)
		if first > count/2 { // a full page lies behind each
			a.samples = append(a.samples, batch[:10]...)
		}
	}
	pgtest.Exec(b, url, "VACUUM ANALYZE") // as autovacuum would have, over two days
	var disk float64
	if err := pgtest.Connect(b, url).QueryRow(b.Context(), "SELECT pg_database_size(current_database())").Scan(&disk); err != nil {
		b.Fatal(err)
	}
	b.Logf("%d messages: %.0f a second in batches of %d; %.0f bytes each on disk, %d estimated",
		count, float64(count)/spent.Seconds(), benchBatch, disk/float64(count), storetest.Usage(b, a).Bytes/int64(count))
	return a
}

// pageShapes each return a query for 100 messages, from before a sample.
func pageShapes() map[string]func(sample *messages.Entry) *messages.Query {
	topics := func(count int, order messages.Order) func(*messages.Entry) *messages.Query {
		return func(sample *messages.Entry) *messages.Query {
			query := &messages.Query{Order: order, Cursor: &messages.Cursor{Hash: sample.Hash}}
			for i, first := 0, rand.IntN(benchTopics); i < count; i++ {
				pubsubTopic, contentTopic := benchTopic(first + i*messages.DefaultShardCount)
				query.PubsubTopic, query.ContentTopics = pubsubTopic, append(query.ContentTopics, contentTopic)
			}
			return query
		}
	}
	return map[string]func(*messages.Entry) *messages.Query{
		"newest":              func(*messages.Entry) *messages.Query { return &messages.Query{} },
		"all-topics":          topics(0, messages.Order_ORDER_TIME_HASH),
		"one-topic":           topics(1, messages.Order_ORDER_TIME_HASH),
		"ten-topics":          topics(10, messages.Order_ORDER_TIME_HASH),
		"one-topic-by-digest": topics(1, messages.Order_ORDER_TIME_DIGEST),
		"one-topic-received":  topics(1, messages.Order_ORDER_RECEIVED_DIGEST),
	}
}

// BenchmarkArchive fills two archives, and then takes each page from both in turn.
// It reports the median times, and fails if the larger is over twice as slow.
func BenchmarkArchive(b *testing.B) {
	server := pgtest.Start(b)
	archives := []benchArchive{fillArchive(b, server.NewDatabase(b), 100_000), fillArchive(b, server.NewDatabase(b), 1_000_000)}
	pgtest.Exec(b, archives[0].url, "CHECKPOINT")
	for name, shape := range pageShapes() {
		b.Run(name, func(b *testing.B) {
			var times [2][]time.Duration
			for b.Loop() {
				for i, a := range archives {
					query := shape(a.samples[rand.IntN(len(a.samples))])
					query.Limit = messages.MaxPageSize
					began := time.Now()
					page, err := store.ReadPage(b.Context(), a, query)
					times[i] = append(times[i], time.Since(began))
					if len(page.GetEntries()) != messages.MaxPageSize {
						b.Fatalf("a page of %d: %v", len(page.GetEntries()), err)
					}
				}
			}
			median := func(all []time.Duration) float64 {
				return slices.Sorted(slices.Values(all))[len(all)/2].Seconds() * 1000
			}
			small, large := median(times[0]), median(times[1])
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(small, "ms/page-100k")
			b.ReportMetric(large, "ms/page-1M")
			b.ReportMetric(large/small, "ratio")
			if large > 2*small {
				b.Errorf("a page takes %.2f ms of the larger archive, and %.2f ms of the smaller", large, small)
			}
		})
	}
	g := storetest.NewGenerator(2)
	for _, size := range []int{1, 100} {
		b.Run(fmt.Sprint("ingest-batch=", size), func(b *testing.B) {
			var spent [2]time.Duration
			for b.Loop() {
				batch := benchEntries(g, size, storetest.Epoch+b.Elapsed().Nanoseconds(), 1)
				for i, a := range archives {
					began := time.Now()
					storetest.Append(b, a, batch)
					spent[i] += time.Since(began)
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(b.N*size)/spent[0].Seconds(), "messages/s-100k")
			b.ReportMetric(float64(b.N*size)/spent[1].Seconds(), "messages/s-1M")
		})
	}
}
