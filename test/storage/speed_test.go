package storage

import (
	"flag"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

var other = flag.String("other", "", "the multiaddr of another Waku node with an empty store, to measure side by side")

const (
	archiveSize = 50_000
	payloadSize = 1 << 10
	roomCount   = 500
	inFlight    = 32
)

// contender is one of the nodes that a benchmark measures in turns.
type contender struct {
	name  string
	conn  *client.Conn
	times []time.Duration
}

func (c *contender) time(call func()) {
	start := time.Now()
	call()
	c.times = append(c.times, time.Since(start))
}

// report gives each contender's median time for one of count operations, and
// the ratio of the second's to the first's.
func report(b *testing.B, contenders []*contender, count int) {
	var medians []float64
	for _, c := range contenders {
		slices.Sort(c.times)
		median := float64(c.times[len(c.times)/2]) / float64(time.Microsecond) / float64(count)
		b.ReportMetric(median, c.name+"-µs")
		medians = append(medians, median)
	}
	if len(medians) == 2 {
		b.ReportMetric(medians[1]/medians[0], "ratio")
	}
	b.ReportMetric(0, "ns/op")
}

func (c *contender) page(b *testing.B, query *messages.Query, least int) {
	c.time(func() {
		page, err := c.conn.Page(b.Context(), query)
		if got := len(page.GetEntries()); err != nil || got < least {
			b.Fatalf("%s gave %d messages: %v", c.name, got, err)
		}
	})
}

func (c *contender) ingest(b *testing.B, count int) {
	var next atomic.Int64
	var publishers errgroup.Group
	for range inFlight {
		publishers.Go(func() error {
			for i := int(next.Add(1)); i <= count; i = int(next.Add(1)) {
				if _, err := c.conn.Publish(b.Context(), pubsubTopic, newMessage(room(i%roomCount), payloadSize)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	must(b, publishers.Wait())
}

// awaitStored waits out a node that acknowledges before it writes, so that its
// writing does not count against the next.
func (c *contender) awaitStored(b *testing.B) {
	last, err := c.conn.Publish(b.Context(), pubsubTopic, newMessage(room(roomCount), 1))
	must(b, err)
	query := &messages.Query{PubsubTopic: pubsubTopic, ContentTopics: []string{room(roomCount)}, Start: last.Time()}
	harness.Eventually(b, c.name+" to store its messages", func() bool {
		page, err := c.conn.Page(b.Context(), query)
		must(b, err)
		return len(page.GetEntries()) > 0
	})
}

// BenchmarkStore fills a node by lightpush, and asks it over store beta4 for the
// newest 20 messages. Both go over one TCP connection on loopback.
func BenchmarkStore(b *testing.B) {
	node, config := harness.Serve(b, "--rate-limit", "off"), client.Config{Store: client.StoreBeta4}
	contenders := []*contender{{name: "wakurouter", conn: dial(b, node.TCP, config)}}
	if *other != "" {
		contenders = append(contenders, &contender{name: "other", conn: dial(b, *other, config)})
	}
	const rounds = 5
	stored := make([]*contender, len(contenders))
	for i, c := range contenders {
		stored[i] = &contender{name: c.name}
	}
	for range rounds {
		for i, c := range contenders {
			stored[i].time(func() {
				c.time(func() { c.ingest(b, archiveSize/rounds) })
				c.awaitStored(b)
			})
		}
	}
	b.Run("ingest until acknowledged", func(b *testing.B) { report(b, contenders, archiveSize/rounds) })
	b.Run("ingest until stored", func(b *testing.B) {
		report(b, stored, archiveSize/rounds)
		b.ReportMetric(float64(diskBytes(b, node.DataDir))/archiveSize/payloadSize, "disk/payload")
	})

	for _, shape := range []struct {
		name   string
		topics int
	}{{"one topic", 1}, {"ten topics", 10}, {"any topic", 0}} {
		b.Run(shape.name, func(b *testing.B) {
			// In runs and not in turns, or each would meet the other's garbage collection.
			for _, c := range contenders {
				c.times = nil
				random := rand.New(rand.NewPCG(1, 1))
				for range b.N {
					query := &messages.Query{PubsubTopic: pubsubTopic, Limit: 20}
					for _, i := range random.Perm(roomCount)[:shape.topics] {
						query.ContentTopics = append(query.ContentTopics, room(i))
					}
					c.page(b, query, 20)
				}
			}
			report(b, contenders, 1)
		})
	}
}

func diskBytes(b *testing.B, dir string) (total int64) {
	must(b, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, err := entry.Info(); err == nil { // or else a compaction has just deleted it
			total += info.Size()
		}
		return nil
	}))
	return total
}
