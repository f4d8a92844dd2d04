package postgres

import (
	"cmp"
	"context"
	"net"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	maxConns       = 1000
	connectTimeout = 5 * time.Second
)

// sessionSettings pin the plans. Each statement has one right plan, whatever the
// statistics say, and those of a young partition always say that it is empty. They
// also make the server let go of the locks of a node that has vanished.
const sessionSettings = `
	SET search_path = wakurouter;
	SET plan_cache_mode = force_generic_plan;
	SET enable_seqscan = off;
	SET enable_bitmapscan = off;
	SET enable_sort = off;
	SET enable_incremental_sort = off;
	SET max_parallel_workers_per_gather = 0;
	SET jit = off;
	SET default_transaction_isolation = 'read committed';
	SET idle_in_transaction_session_timeout = '10s';
	SET tcp_keepalives_idle = 5;
	SET tcp_keepalives_interval = 2;
	SET tcp_keepalives_count = 5;
	SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

// pool is a set of connections that are made when needed.
type pool struct{ conns *pgxpool.Pool }

// newPool returns a pool whose sockets all close when life ends.
func newPool(life context.Context, config *pgxpool.Config, size int) (pool, error) {
	config = config.Copy()
	config.MaxConns = int32(size)
	config.PingTimeout = time.Second
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		ctx, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		_, err := conn.Exec(ctx, sessionSettings)
		return err
	}
	each := config.ConnConfig
	each.ConnectTimeout = cmp.Or(each.ConnectTimeout, connectTimeout)
	each.RuntimeParams["application_name"] = cmp.Or(each.RuntimeParams["application_name"], "wakurouter")
	dial := each.DialFunc
	each.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &socket{conn, context.AfterFunc(life, func() { _ = conn.Close() })}, nil
	}
	conns, err := pgxpool.NewWithConfig(life, config)
	return pool{conns}, err
}

type socket struct {
	net.Conn
	forget func() bool
}

func (s *socket) Close() error {
	s.forget()
	return s.Conn.Close()
}

// do runs work, which must be safe to repeat. If the connection proves dead, as
// all of them are after the server restarts, it tries once more on a new one.
func (p pool) do(ctx context.Context, work func(*pgx.Conn) error) error {
	broken := false
	attempt := func(conn *pgxpool.Conn) error {
		err := work(conn.Conn())
		broken = err != nil && conn.Conn().IsClosed()
		return err
	}
	err := p.conns.AcquireFunc(ctx, attempt)
	if broken && ctx.Err() == nil {
		p.conns.Reset()
		err = p.conns.AcquireFunc(ctx, attempt)
	}
	return explain(err)
}

func (p pool) close() {
	if p.conns != nil {
		p.conns.Close()
	}
}

// The advisory locks, which last until the end of a transaction. Their first key
// is "waku" in ASCII.
const (
	lockSchema  = `SELECT pg_advisory_xact_lock(2002873205, 1)`
	lockUntimed = `SELECT pg_advisory_xact_lock(2002873205, 2)`
	tryLockTrim = `SELECT pg_try_advisory_xact_lock(2002873205, 3)`
)
