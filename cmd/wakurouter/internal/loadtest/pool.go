package loadtest

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/wakurouter/wakurouter/transport/client"
)

// pool is connections that take turns at requests. Nodes limit each peer's rate.
type pool struct {
	run      *run
	slots    chan struct{}
	inFlight sync.WaitGroup

	mu    sync.Mutex
	conns []*client.Conn // dealt out to the nodes in turn
	turns []int          // the connection that is next, for each node
}

func (r *run) dialPool(ctx context.Context, size int) (*pool, error) {
	p := &pool{run: r, slots: make(chan struct{}, maxInFlight), conns: make([]*client.Conn, size)}
	for _, node := range r.nodes {
		p.turns = append(p.turns, node.index)
	}
	if err := p.dial(ctx, 0); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

// dial replaces every connection. It stops the run when one is lost but to a restart,
// since the load would no longer be the one that was planned.
func (p *pool) dial(ctx context.Context, of era) error {
	r := p.run
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, old := range p.conns {
		node := r.nodes[i%len(r.nodes)]
		conn, err := client.Dial(ctx, node.address, r.plan.clientConfig())
		if err != nil {
			return err
		}
		if p.conns[i] = conn; old != nil {
			_ = old.Close()
		}
		r.watchers.Go(func() {
			<-conn.Done()
			if _, restarted := r.outages.after(of); !restarted {
				r.abort(fmt.Errorf("%s went away: %w", cmp.Or(node.label, "the node"), conn.Err()))
			}
		})
	}
	return nil
}

func (p *pool) next(node *member) *client.Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	turn := &p.turns[node.index]
	if *turn += len(p.turns); *turn >= len(p.conns) {
		*turn = node.index
	}
	return p.conns[*turn]
}

// do starts a request, once fewer than maxInFlight are under way, and gives its outcome
// to done. It asks again if a restart cuts the request short.
func (p *pool) do(node *member, request func(*client.Conn) error, done func(error)) {
	p.slots <- struct{}{}
	p.inFlight.Go(func() {
		defer func() { <-p.slots }()
		for {
			era := p.run.outages.awaitUp()
			err := request(p.next(node))
			if _, restarted := p.run.outages.after(era); err == nil || !restarted {
				done(err)
				return
			}
			p.run.tally.retried.Add(1)
		}
	})
}

func (p *pool) close() {
	for _, conn := range p.conns {
		if conn != nil {
			_ = conn.Close()
		}
	}
	p.inFlight.Wait()
}
