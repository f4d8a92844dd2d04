package loadtest

import (
	"context"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
)

// era is one life of the node: the number of restarts before it.
type era int

// outages lets peers and requests tell a planned restart from a failure.
type outages struct {
	// down is held from a restart's signal until the node serves again.
	down sync.RWMutex

	mu    sync.Mutex // also guards the process and the metrics of the run's nodes
	began []time.Duration
}

// awaitUp returns the present era, once no restart is under way.
func (o *outages) awaitUp() era {
	o.down.RLock()
	defer o.down.RUnlock()
	o.mu.Lock()
	defer o.mu.Unlock()
	return era(len(o.began))
}

// after returns when the restart began that ended an era, if one has.
func (o *outages) after(e era) (began time.Duration, restarted bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if int(e) == len(o.began) {
		return 0, false
	}
	return o.began[e], true
}

// begin returns the era that the restart leads to.
func (o *outages) begin(at time.Duration) era {
	o.down.Lock()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.began = append(o.began, at)
	return era(len(o.began))
}

func (o *outages) end() { o.down.Unlock() }

// watched is a node as it runs now.
func (r *run) watched(node *member) target {
	r.outages.mu.Lock()
	defer r.outages.mu.Unlock()
	return node.target
}

// keepRestarting leaves the node a whole period between one restart's end and the next.
func (r *run) keepRestarting(ctx context.Context, in phase) {
	period := r.plan.RestartEvery.Std()
	for turn := 0; r.now()+period < in.start+in.length && sleep(ctx, period); turn++ {
		signal, counted := os.Signal(syscall.SIGTERM), &r.tally.terminations
		if turn%2 == 1 {
			signal, counted = os.Kill, &r.tally.kills
		}
		if err := r.restart(context.WithoutCancel(ctx), signal); err != nil {
			r.abort(fmt.Errorf("restarting the node: %w", err))
			return
		}
		counted.Add(1)
	}
}

func (r *run) restart(ctx context.Context, signal os.Signal) error {
	began := r.now()
	next := r.outages.begin(began)
	defer r.outages.end()
	if err := r.child.restart(ctx, signal); err != nil {
		return err
	}
	r.tally.downtime.record(r.now() - began)

	r.outages.mu.Lock()
	node := r.nodes[0]
	node.pid, node.metrics, node.spentCPU = r.child.pid, r.child.metrics, r.child.spentCPU
	r.outages.mu.Unlock()

	if r.history != nil {
		if err := r.history.readers.dial(ctx, next); err != nil {
			return err
		}
	}
	return r.publishers.dial(ctx, next)
}
