//go:build unix

package postgres

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func TestBehindPgBouncer(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_commit=off", "wal_writer_delay=10s")
	through := server.Pooler(t, "transaction")
	t.Run("ScansAndTrims", func(t *testing.T) {
		backend, g := open(t, through(server.NewDatabase(t))), storetest.NewGenerator(8)
		entries := g.Entries(300)
		storetest.Append(t, backend, entries)
		storetest.Check(t, backend, entries, g, 60)
		mustTrim(t, backend, store.Retention{Age: time.Hour}, storetest.Epoch+3*narrowestSpan/2)
		expectExactly(t, backend, slices.DeleteFunc(entries, func(e *messages.Entry) bool { return e.Time() < storetest.Epoch+narrowestSpan/2 }))
	})
	t.Run("NodesStartTogether", func(t *testing.T) { nodesStartTogether(t, through(server.NewDatabase(t))) })
	t.Run("NodesWriteTheSameMessages", func(t *testing.T) { nodesWriteTheSameMessages(t, through(server.NewDatabase(t))) })

	t.Run("StatementModeIsRefusedAtStart", func(t *testing.T) {
		_, err := Open(t.Context(), server.Pooler(t, "statement")(server.NewDatabase(t)), Options{})
		if err == nil || !strings.Contains(err.Error(), "statement pooling") {
			t.Fatalf("a pooler in statement mode gave %v", err)
		}
	})

	t.Run("SettingsApplyAndStayOurs", func(t *testing.T) {
		url, g := server.NewDatabase(t), storetest.NewGenerator(6)
		backend, entries := open(t, through(url)), g.Entries(30)
		if err := backend.SetNote(t.Context(), "name", []byte("value")); err != nil {
			t.Fatal(err)
		}
		storetest.Append(t, backend, entries[:29])
		storetest.Check(t, backend, entries[:29], g, 5)
		neighbour := pgtest.Connect(t, through(url)+"&default_query_exec_mode=simple_protocol")
		for range 6 { // each of the pooler's sessions
			var left int
			err := neighbour.QueryRow(t.Context(), `SELECT (SELECT count(*) FROM pg_settings WHERE source = 'session' AND name <> 'application_name' AND setting <> reset_val)
				+ (SELECT count(*) FROM pg_prepared_statements) + (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')`).Scan(&left)
			if err != nil || left != 0 {
				t.Fatalf("the pooler's next client finds %d settings, statements and locks: %v", left, err)
			}
		}
		storetest.Append(t, backend, entries[29:])
		server.Restart()
		storetest.Check(t, open(t, url), entries, g, 5)
	})
}
