package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// probeTimeout is how slow the database may be before it counts as down.
	probeTimeout = 2 * time.Second
	// outageLasts is how long reads go by a failed probe, if no other follows.
	outageLasts = 2 * probeTimeout
)

// outage is a probe that got no answer. While it lasts, reads fail at once, where
// each would otherwise wait out its own deadline.
type outage struct {
	err error
	at  time.Time
}

// probe names entries so that it waits, as a query would, if that is locked.
const probe = `
	SELECT coalesce(sum(messages), 0)::int8, coalesce(sum(bytes + messages * $1), 0)::int8,
		(SELECT version FROM schema_version), current_setting('transaction_read_only')::bool
	FROM tallies WHERE NOT EXISTS (SELECT FROM ONLY entries)`

// Usage is the size of the whole archive. The count is exact, and the bytes are an estimate.
func (s shard) Usage(ctx context.Context) (usage store.Usage, err error) {
	limited, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var version int
	var readOnly bool
	err = s.writers.do(limited, func(conn *pgx.Conn) error {
		return conn.QueryRow(limited, probe, rowOverhead).Scan(&usage.Messages, &usage.Bytes, &version, &readOnly)
	})
	if err != nil {
		if !errors.Is(err, context.Canceled) {
			s.outage.Store(&outage{err, time.Now()})
		}
		return store.Usage{}, err
	}
	s.outage.Store(nil)
	switch known := len(migrations()); {
	case version != known:
		err = errVersion(version, known)
	case readOnly:
		s.writers.conns.Reset() // after a failover, the URL may lead to a new primary
		err = errors.New("PostgreSQL is read-only")
	}
	return usage, err
}

func (b *Backend) read(ctx context.Context, work func(*pgx.Conn) error) error {
	if down := b.outage.Load(); down != nil && time.Since(down.at) < outageLasts {
		return down.err
	}
	return b.readers.do(ctx, work)
}
