package postgres

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// settings pin the plans. Each statement has one right plan, whatever the
// statistics say, and those of a young partition always say that it is empty. They
// also bound the wait for a lock, and how long a node that has vanished keeps one.
// Warnings must come through; see noteUnreplicated.
const settings = `
	SET search_path = wakurouter;
	SET plan_cache_mode = force_generic_plan;
	SET enable_seqscan = off;
	SET enable_bitmapscan = off;
	SET enable_sort = off;
	SET enable_incremental_sort = off;
	SET max_parallel_workers_per_gather = 0;
	SET jit = off;
	SET client_min_messages = warning;
	SET lock_timeout = '4s';
	SET idle_in_transaction_session_timeout = '10s';`

// setUpSession is run once by a connection that has a session to itself.
const setUpSession = settings + `
	SET default_transaction_isolation = 'read committed';
	SET tcp_keepalives_idle = 5;
	SET tcp_keepalives_interval = 2;
	SET tcp_keepalives_count = 5;
	SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

// beginPooled starts each transaction behind a pooler, which may lend any session
// for it, and lends that to a stranger afterwards.
func beginPooled() string {
	return `BEGIN ISOLATION LEVEL READ COMMITTED;` + strings.ReplaceAll(settings, "SET ", "SET LOCAL ") + `
	SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`
}

// commitLocally is for work that is done again if a failover loses it. It would
// otherwise keep its locks for as long as a synchronous standby is away.
const commitLocally = `SET LOCAL synchronous_commit = local`

// The keys of what is known of a connection, in its CustomData.
const (
	keyPooled       = "pooled"
	keyUnreplicated = "unreplicated"
)

var (
	errPoolerFound  = errors.New("a connection pooler is in the way")
	errUnreplicated = errors.New("PostgreSQL stopped waiting for its synchronous standby")
)

func isPooled(conn *pgx.Conn) bool { return conn.PgConn().CustomData()[keyPooled] != nil }

// configure keeps a connection to a pooler from naming its prepared statements.
func (p *pool) configure(_ context.Context, config *pgx.ConnConfig) error {
	if p.behindPooler.Load() {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	return nil
}

// setUp readies a new connection. It knows a pooler by the process id of its
// greeting, which is made up. The first connection to meet one has to be replaced.
func (p *pool) setUp(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	var process uint32
	if err := conn.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeExec).Scan(&process); err != nil {
		return err
	}
	switch {
	case process == conn.PgConn().PID():
		_, err := conn.Exec(ctx, setUpSession)
		return err
	case conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheDescribe:
		p.behindPooler.Store(true)
		return errPoolerFound
	}
	conn.PgConn().CustomData()[keyPooled] = true
	return nil
}

// noteUnreplicated hears the warning that comes with a commit whose wait for a
// standby was cancelled. The server reports that commit as a success.
func noteUnreplicated(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[keyUnreplicated] = true
	}
}

// checkReplicated fails once for each time that noteUnreplicated has heard something.
func checkReplicated(conn *pgx.Conn) error {
	known := conn.PgConn().CustomData()
	if known[keyUnreplicated] == nil {
		return nil
	}
	delete(known, keyUnreplicated)
	return errUnreplicated
}

func inTransaction(ctx context.Context, conn *pgx.Conn, work func(pgx.Tx) error) error {
	var options pgx.TxOptions
	if isPooled(conn) {
		options.BeginQuery = beginPooled()
	}
	return pgx.BeginTxFunc(ctx, conn, options, work)
}
