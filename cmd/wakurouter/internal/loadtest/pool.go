package loadtest

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/wakurouter/wakurouter/transport/client"
)

// pool is connections that take turns at requests. Nodes limit each peer's rate.
type pool struct {
	conns    []*client.Conn
	turn     atomic.Uint64
	slots    chan struct{}
	inFlight sync.WaitGroup
}

// dialPool stops the run when a connection is lost, since the load would no
// longer be the one that was planned.
func (r *run) dialPool(ctx context.Context, size int) (*pool, error) {
	p := &pool{slots: make(chan struct{}, maxInFlight)}
	for range size {
		conn, err := client.Dial(ctx, r.node.address, r.plan.clientConfig())
		if err != nil {
			p.close()
			return nil, err
		}
		p.conns = append(p.conns, conn)
		r.watchers.Go(func() {
			<-conn.Done()
			r.abort(fmt.Errorf("the node went away: %w", conn.Err()))
		})
	}
	return p, nil
}

// do starts a request, once fewer than maxInFlight are under way.
func (p *pool) do(request func(*client.Conn)) {
	p.slots <- struct{}{}
	conn := p.conns[p.turn.Add(1)%uint64(len(p.conns))]
	p.inFlight.Go(func() {
		defer func() { <-p.slots }()
		request(conn)
	})
}

func (p *pool) close() {
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.inFlight.Wait()
}
