//go:build unix

package postgres

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// countChanges has the server count each table that is created or dropped.
const countChanges = `
	CREATE SEQUENCE public.changes;
	CREATE FUNCTION public.count_change() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN PERFORM nextval('public.changes'); END$$;
	CREATE EVENT TRIGGER counter ON ddl_command_end WHEN TAG IN ('CREATE TABLE', 'DROP TABLE') EXECUTE FUNCTION public.count_change()`

func TestBackdatedWritesChangeFewTables(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	const month = 30 * 24 * time.Hour
	for name, test := range map[string]struct {
		retention store.Retention
		reach     time.Duration
		kept      int
	}{
		"full":           {store.Retention{Messages: 100}, month, 100},
		"full for ages":  {store.Retention{Messages: 100}, time.Duration(storetest.Epoch), 100},
		"past their age": {store.Retention{Age: time.Minute}, month, 100},
		"with room":      {store.Retention{Messages: 1000}, time.Duration(storetest.Epoch), 300},
	} {
		t.Run(name, func(t *testing.T) {
			url, random := server.NewDatabase(t), rand.New(rand.NewPCG(1, 0))
			backend, entries := open(t, url), sentAt(storetest.Epoch, 100)
			storetest.Append(t, backend, entries)
			pgtest.Exec(t, url, countChanges)
			for range 10 {
				for range 20 {
					back := time.Hour + time.Duration(random.Int64N(int64(test.reach-time.Hour)))>>random.IntN(12)
					entries = append(entries, sentAt(storetest.Epoch-int64(back), 1)...)
				}
				storetest.Append(t, backend, entries[len(entries)-20:])
				mustTrim(t, backend, test.retention, storetest.Epoch)
			}
			expectExactly(t, backend, entries[:test.kept])
			var changes int
			if err := pgtest.Connect(t, url).QueryRow(t.Context(), "SELECT last_value FROM changes").Scan(&changes); err != nil || changes > 10 {
				t.Fatalf("200 backdated messages created and dropped %d tables: %v", changes, err)
			}
		})
	}
}

// A partition that took in all the past must not keep its old messages until its newest expire.
func TestAWidePartitionIsCutByAge(t *testing.T) {
	t.Parallel()
	const day = 24 * narrowestSpan
	backend := open(t, pgtest.Start(t).NewDatabase(t))
	kept := sentAt(storetest.Epoch, 2*rowsPerDelete+500)
	for hour := range int64(6) {
		kept = append(kept, sentAt(thisHour-(1+hour)*narrowestSpan, 1)...)
	}
	for batch := range slices.Chunk(kept, 500) {
		storetest.Append(t, backend, batch)
	}
	storetest.Append(t, backend, slices.Concat(sentAt(thisHour-9*day, rowsPerDelete+1), sentAt(thisHour-day, 1)))

	for before, want := range map[int64]int64{
		thisHour - 9*day: 0, thisHour - 9*day + 7: 7, thisHour - 2*day: rowsPerDelete + 1,
		storetest.Epoch + 100: rowsPerDelete + 108, storetest.Epoch + day: rowsPerDelete + 2 + int64(len(kept)),
	} {
		if older, err := backend.Older(t.Context(), time.Unix(0, before)); err != nil || older != want {
			t.Errorf("%d messages are older than %d, want %d: %v", older, before, want, err)
		}
	}
	if removed := mustTrim(t, backend, store.Retention{Age: 8 * 24 * time.Hour}, storetest.Epoch); removed != rowsPerDelete+1 {
		t.Fatalf("the trim removed %d messages, want %d", removed, rowsPerDelete+1)
	}
}
