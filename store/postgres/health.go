package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// probeTimeout is how slow the database may be before it counts as down.
	probeTimeout = 2 * time.Second
	// outageLasts is how long calls go by a failed probe, if no other follows.
	outageLasts = 2 * probeTimeout
	// freshFor is how long a write that timed out stands in for a probe. One more
	// would only keep the writes behind it waiting.
	freshFor = 500 * time.Millisecond
)

// outage is a call that got no answer. While it lasts, others of its kind fail at
// once, where each would otherwise wait out its own deadline.
type outage struct{ last atomic.Pointer[failure] }

type failure struct {
	err error
	at  time.Time
}

func (o *outage) begin(err error) { o.last.Store(&failure{err, time.Now()}) }
func (o *outage) end()            { o.last.Store(nil) }
func (o *outage) ended() bool     { return o.last.Load() == nil }

// within returns the failure, if it is that recent.
func (o *outage) within(age time.Duration) error {
	if last := o.last.Load(); last != nil && time.Since(last.at) < age {
		return last.err
	}
	return nil
}

// probe names entries so that it waits, as a query would, if that is locked.
const probe = `
	SELECT (SELECT version FROM schema_version), current_setting('transaction_read_only')::bool
	WHERE NOT EXISTS (SELECT FROM ONLY entries)`

// Usage is the size of the whole archive. The count is exact, and the bytes are an
// estimate. After a write has stalled it tries an empty one, until that succeeds.
func (s shard) Usage(ctx context.Context) (store.Usage, error) {
	if err := s.stalled.within(freshFor); err != nil {
		return store.Usage{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var version int
	var readOnly bool
	var partitions []partition
	err := s.writers.do(ctx, func(conn *pgx.Conn) (err error) {
		if err = conn.QueryRow(ctx, probe).Scan(&version, &readOnly); err == nil && version == len(migrations()) {
			partitions, err = listPartitions(ctx, conn)
		}
		return err
	})
	if err != nil {
		if !errors.Is(err, context.Canceled) {
			s.down.begin(err)
		}
		return store.Usage{}, err
	}
	s.down.end()
	switch known := len(migrations()); {
	case version != known:
		err = errVersion(version, known)
	case readOnly:
		s.writers.conns.Reset() // after a failover, the URL may lead to a new primary
		err = errors.New("PostgreSQL is read-only")
	case !s.stalled.ended():
		_, err = s.write(ctx, new(columns))
	}
	return usageOf(partitions), err
}

// noteWrite keeps track of whether writes are stalled, and explains one that is.
func (b *Backend) noteWrite(err error) error {
	switch {
	case err == nil:
		b.stalled.end()
	case isTimeout(err) || hasCode(err, codeLockTimeout) || errors.Is(err, errUnreplicated):
		err = fmt.Errorf("writes are stalled, as by a lock or a synchronous standby that is away: %w", err)
		b.stalled.begin(err)
	}
	return err
}

func (b *Backend) read(ctx context.Context, work func(*pgx.Conn) error) error {
	if err := b.down.within(outageLasts); err != nil {
		return err
	}
	return b.readers.do(ctx, work)
}
