// Package postgres is the store backend that several nodes share: one schema in a
// PostgreSQL database. docs/reference/storage.md describes it.
package postgres

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/wakurouter/wakurouter/store"
)

// DefaultMaxConns is the default of Options.MaxConns.
const DefaultMaxConns = 10

const (
	// writerConns are kept apart, so that queries cannot hold up a write: one is
	// for Append and Usage, and one for Trim.
	writerConns = 2
	// closeGrace is how long Close waits for the server to hear a goodbye.
	closeGrace = time.Second
)

// Options configure a Backend. The zero value is ready to use.
type Options struct {
	// MaxConns bounds the connections to the database, and is at least 3. Zero
	// means DefaultMaxConns.
	MaxConns int
	// Logger is told of migrations, and of partitions that go. Nil means no logs.
	Logger *slog.Logger

	// now decides how wide a new partition is. Nil means time.Now.
	now func() time.Time
}

// Backend is a store.Backend in PostgreSQL. Any number of them, in any number of
// processes, may share a database. It reconnects by itself.
type Backend struct {
	options          Options
	readers, writers *pool
	hangUp           context.CancelFunc
	// down is the outage of everything, and stalled that of writes alone.
	down, stalled outage
}

// Open connects to the database at a postgres:// URL, and creates or upgrades the
// schema "wakurouter" in it. What the URL leaves out comes from PGPASSWORD,
// ~/.pgpass and their like. No error of a Backend holds the password.
func Open(ctx context.Context, url string, options Options) (*Backend, error) {
	options.MaxConns = cmp.Or(options.MaxConns, DefaultMaxConns)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.now == nil {
		options.now = time.Now
	}
	config, err := options.parse(url)
	if err != nil {
		return nil, err
	}
	life, hangUp := context.WithCancel(context.Background())
	b := &Backend{options: options, hangUp: hangUp}
	if b.readers, err = newPool(life, config, options.MaxConns-writerConns); err == nil {
		b.writers, err = newPool(life, config, writerConns)
	}
	if err == nil {
		err = b.migrate(ctx, migrations())
	}
	if err != nil {
		_ = b.Close() // never fails
		return nil, fmt.Errorf("cannot open the history in %s: %w", Redact(url), err)
	}
	return b, nil
}

// Validate returns the error that Open would before it connects.
func (o Options) Validate(url string) error {
	_, err := o.parse(url)
	return err
}

func (o Options) parse(url string) (*pgxpool.Config, error) {
	if conns := cmp.Or(o.MaxConns, DefaultMaxConns); conns <= writerConns || conns > maxConns {
		return nil, fmt.Errorf("PostgreSQL needs from %d to %d connections, not %d", writerConns+1, maxConns, conns)
	}
	config, err := parseURL(url)
	if err != nil {
		return nil, fmt.Errorf("the PostgreSQL URL is not valid: %w", err)
	}
	return config, nil
}

// Shards returns one shard: the server spreads the work over its own processors.
func (b *Backend) Shards() []store.Shard { return []store.Shard{shard{b}} }

// Close ends the connections. It does not wait long for a server that is stuck.
func (b *Backend) Close() error {
	defer b.hangUp()
	defer time.AfterFunc(closeGrace, b.hangUp).Stop()
	b.readers.close()
	b.writers.close()
	return nil
}

type shard struct{ *Backend }
