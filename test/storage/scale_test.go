package storage

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

var (
	smallArchive = flag.String("small", "", "a chat archive left by the benchmarks of store/pebble")
	largeArchive = flag.String("large", "", "a larger one")
)

// scaled is a node that serves a prepared archive.
type scaled struct {
	contender
	node *harness.Served
	// hashes are of messages from all over the archive.
	hashes [][]byte
}

func serveArchive(b *testing.B, name, archive string) *scaled {
	dir := b.TempDir()
	archive, err := filepath.Abs(archive)
	must(b, err)
	must(b, os.Symlink(archive, filepath.Join(dir, "history")))
	s := &scaled{contender: contender{name: name}}
	start := func() {
		s.node = harness.Serve(b, "--data-dir", dir, "--rate-limit", "off", "--retention-age", "off", "--retention-size", "off")
		s.conn = dial(b, s.node.TCP, client.Config{})
	}
	first := func(query *messages.Query) *messages.Entry {
		query.Limit = 1
		page, err := s.conn.Page(b.Context(), query)
		must(b, err)
		return page.GetEntries()[0]
	}

	start()
	oldest, newest := first(&messages.Query{Forward: true}).Time(), first(&messages.Query{}).Time()
	oldest += (newest - oldest) / 5 // past the run of equal timestamps
	for random := rand.New(rand.NewPCG(1, 1)); len(s.hashes) < 20_000; {
		s.hashes = append(s.hashes, first(&messages.Query{Start: oldest + random.Int64N(newest-oldest), Forward: true, HashesOnly: true}).GetHash())
	}
	s.node.Terminate(b) // or the samples would be in its cache
	start()
	return s
}

// BenchmarkStoreAsHistoryGrows asks two real nodes the same things over store v3.
func BenchmarkStoreAsHistoryGrows(b *testing.B) {
	if *smallArchive == "" || *largeArchive == "" {
		b.Skip("needs -small and -large; see docs/performance.md")
	}
	pair := []*scaled{serveArchive(b, "small", *smallArchive), serveArchive(b, "large", *largeArchive)}
	for _, shape := range []struct {
		name  string
		least int
		query func(i int, hashes [][]byte) *messages.Query
	}{
		{"first page", 20, func(int, [][]byte) *messages.Query { return &messages.Query{Limit: 20} }},
		{"one topic", 20, func(i int, _ [][]byte) *messages.Query {
			return &messages.Query{Limit: 20, PubsubTopic: pubsubTopic, ContentTopics: []string{room(i % roomCount)}}
		}},
		{"rare topic", 20, func(i int, _ [][]byte) *messages.Query {
			return &messages.Query{Limit: 20, PubsubTopic: "/waku/2/rs/0/7", ContentTopics: []string{room(roomCount + i%50)}}
		}},
		{"deep page", 20, func(i int, hashes [][]byte) *messages.Query {
			return &messages.Query{Limit: 20, Cursor: &messages.Cursor{Hash: hashes[i%len(hashes)]}}
		}},
		{"100 hashes", 95, func(i int, hashes [][]byte) *messages.Query {
			return &messages.Query{Limit: 100, Hashes: hashes[100*i%len(hashes):][:100]}
		}},
	} {
		b.Run(shape.name, func(b *testing.B) {
			pair[0].times, pair[1].times = nil, nil
			for i := 0; b.Loop(); i++ {
				for _, s := range pair {
					s.page(b, shape.query(i, s.hashes), shape.least)
				}
			}
			report(b, []*contender{&pair[0].contender, &pair[1].contender}, 1)
		})
	}
	for _, s := range pair {
		if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.node.PID())); err == nil {
			b.Logf("%s: peak resident memory %s", s.name, strings.Fields(string(regexp.MustCompile(`VmHWM:.*`).Find(status)))[1:])
		}
	}
}
