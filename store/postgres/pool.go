package postgres

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	maxConns       = 1000
	connectTimeout = 5 * time.Second
)

// pool is a set of connections that are made when needed.
type pool struct {
	conns        *pgxpool.Pool
	behindPooler atomic.Bool
}

// newPool returns a pool whose sockets all close when life ends.
func newPool(life context.Context, config *pgxpool.Config, size int) (*pool, error) {
	p := new(pool)
	config = config.Copy()
	config.MaxConns = int32(size)
	config.PingTimeout = time.Second
	config.BeforeConnect, config.AfterConnect = p.configure, p.setUp
	each := config.ConnConfig
	each.OnNotice = noteUnreplicated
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
	var err error
	p.conns, err = pgxpool.NewWithConfig(life, config)
	return p, err
}

type socket struct {
	net.Conn
	forget func() bool
}

func (s *socket) Close() error {
	s.forget()
	return s.Conn.Close()
}

// do runs statements that need no transaction around them. Behind a pooler they
// get one, for the sake of its settings.
func (p *pool) do(ctx context.Context, work func(*pgx.Conn) error) error {
	return p.use(ctx, func(conn *pgx.Conn) error {
		if !isPooled(conn) {
			return work(conn)
		}
		return inTransaction(ctx, conn, func(pgx.Tx) error { return work(conn) })
	})
}

// transact runs work in a transaction.
func (p *pool) transact(ctx context.Context, work func(pgx.Tx) error) error {
	return p.use(ctx, func(conn *pgx.Conn) error { return inTransaction(ctx, conn, work) })
}

// use runs work, which must be safe to repeat. If the connection proves dead, as
// all of them are after the server restarts, it tries once more on a new one.
func (p *pool) use(ctx context.Context, work func(*pgx.Conn) error) error {
	broken := false
	attempt := func(conn *pgxpool.Conn) error {
		err := work(conn.Conn())
		broken = err != nil && conn.Conn().IsClosed()
		return cmp.Or(err, checkReplicated(conn.Conn()))
	}
	err := p.conns.AcquireFunc(ctx, attempt)
	if errors.Is(err, errPoolerFound) {
		err = p.conns.AcquireFunc(ctx, attempt)
	}
	if broken && ctx.Err() == nil {
		p.conns.Reset()
		err = p.conns.AcquireFunc(ctx, attempt)
	}
	return explain(err)
}

func (p *pool) close() {
	if p != nil && p.conns != nil {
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
