//go:build unix

package postgres

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func TestSharing(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	t.Run("NodesStartTogether", func(t *testing.T) { nodesStartTogether(t, server.NewDatabase(t)) })
	t.Run("NodesWriteTheSameMessages", func(t *testing.T) { nodesWriteTheSameMessages(t, server.NewDatabase(t)) })
	t.Run("AFailedMigrationChangesNothing", func(t *testing.T) { aFailedMigrationChangesNothing(t, server.NewDatabase(t)) })
	t.Run("ASchemaMadeByAnAdministratorIsEnough", func(t *testing.T) {
		url := server.NewDatabase(t)
		pgtest.Exec(t, url, "CREATE ROLE node LOGIN PASSWORD 'a@b c'")
		limited := strings.Replace(url, pgtest.User+":"+pgtest.Password, "node:a@b c", 1)
		if _, err := Open(t.Context(), limited, Options{}); err == nil || !strings.Contains(err.Error(), "permission denied") {
			t.Fatalf("a role with no rights gave %v", err)
		}
		pgtest.Exec(t, url, "CREATE SCHEMA wakurouter AUTHORIZATION node")
		storetest.Append(t, open(t, limited), storetest.NewGenerator(1).Entries(10))
	})
}

// Each node also brings a second migration, which fails if it runs twice.
func nodesStartTogether(t *testing.T, url string) {
	backends := make([]*Backend, 6)
	together := func(work func(i int) error) {
		var nodes errgroup.Group
		for i := range backends {
			nodes.Go(func() error { return work(i) })
		}
		if err := nodes.Wait(); err != nil {
			t.Fatal(err)
		}
	}
	together(func(i int) (err error) {
		if backends[i], err = Open(t.Context(), url, atEpoch()); err == nil {
			t.Cleanup(func() { _ = backends[i].Close() })
		}
		return err
	})
	together(func(i int) error {
		return backends[i].migrate(t.Context(), append(migrations(), "ALTER TABLE entries ADD later integer"))
	})

	_, running := backends[0].Shards()[0].Usage(t.Context())
	_, starting := Open(t.Context(), url, Options{})
	for _, err := range []error{running, starting} {
		if err == nil || !strings.Contains(err.Error(), "schema is version 2") {
			t.Errorf("an older node got %v", err)
		}
	}
}

func aFailedMigrationChangesNothing(t *testing.T, url string) {
	backend := open(t, url)
	g := storetest.NewGenerator(2)
	entries := g.Entries(20)
	storetest.Append(t, backend, entries)
	if err := backend.migrate(t.Context(), append(migrations(), "DROP TABLE entries", "not SQL")); err == nil {
		t.Fatal("the migration succeeded")
	}
	storetest.Check(t, open(t, url), entries, g, 0)
}

// Each node gets the messages in an order and at times of its own, hours apart, so
// that those without a timestamp head for different partitions.
func nodesWriteTheSameMessages(t *testing.T, url string) {
	entries := storetest.NewGenerator(3).Entries(1500)
	var nodes errgroup.Group
	var added atomic.Int64
	for node := range int64(4) {
		shard, random := open(t, url).Shards()[0], rand.New(rand.NewPCG(uint64(node), 0))
		nodes.Go(func() error {
			for batch := range slices.Chunk(entries, 50) {
				var own []*messages.Entry
				for _, i := range random.Perm(len(batch)) {
					own = append(own, messages.NewEntry(batch[i].PubsubTopic, batch[i].Message, batch[i].ReceivedAt+node*narrowestSpan))
				}
				n, err := shard.Append(t.Context(), own)
				if added.Add(int64(n)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := nodes.Wait(); err != nil {
		t.Fatal(err)
	}
	backend := open(t, url)
	stored, counted := len(storetest.Contents(t, backend)), storetest.Usage(t, backend).Messages
	if want := len(entries); stored != want || counted != int64(want) || added.Load() != int64(want) {
		t.Fatalf("%d stored, %d counted and %d reported new, want %d", stored, counted, added.Load(), want)
	}
}

func TestWritesSurviveACrashOfALaxServer(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_commit=off", "wal_writer_delay=10s")
	url := server.NewDatabase(t)
	backend, g := open(t, url), storetest.NewGenerator(4)
	entries := g.Entries(30)
	storetest.Append(t, backend, entries[:29])
	storetest.Contents(t, backend) // leaves a reader's connection to die too
	storetest.Append(t, backend, entries[29:])
	server.Restart()
	storetest.Check(t, backend, entries, g, 5)

	pgtest.Exec(t, url, "SET synchronous_commit = on; ALTER DATABASE archive1 SET default_transaction_read_only = on")
	server.Restart()
	if _, err := backend.Shards()[0].Usage(t.Context()); err == nil || !strings.Contains(err.Error(), "read-only") {
		t.Fatalf("a read-only database gave %v", err)
	}
	storetest.Check(t, backend, entries, g, 5)
}
