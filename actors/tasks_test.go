package actors

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/messages"
)

func (f *fixture) errands() *messages.ActorStatus {
	rows := f.Status().Actors
	return rows[slices.IndexFunc(rows, func(row *messages.ActorStatus) bool { return row.Kind == "errand" })]
}

func TestATaskThatPanicsRunsAgainAndIsShown(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f, runs, finish, returned := start(t, Config{}), atomic.Int64{}, make(chan struct{}), make(chan struct{})
		go func() {
			defer close(returned)
			f.Supervise(t.Context(), "errand", func(context.Context) {
				if runs.Add(1) <= 20 {
					panic("in a task")
				}
				<-finish
			})
		}()
		if pass(time.Second); runs.Load() != 4 {
			t.Errorf("%d runs in the first second", runs.Load())
		}
		pass(time.Hour)
		if row := f.errands(); row.Count != 1 || row.Restarts != 20 || row.Parent != "node" || !f.logged("in a task") || f.Err() != nil {
			t.Errorf("the status has %v, and the tree reports %v", row, f.Err())
		}
		close(finish)
		<-returned
		if pass(time.Hour); f.errands().Count != 0 || runs.Load() != 21 {
			t.Errorf("after it returned: %d runs, and %v", runs.Load(), f.errands())
		}
	})
}

func TestATaskOutlivesARestartAndNeverRunsTwiceAtOnce(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f, runs, running, returned := start(t, Config{}), atomic.Int64{}, atomic.Int64{}, make(chan struct{})
		go func() {
			defer close(returned)
			f.Supervise(context.Background(), "errand", func(ctx context.Context) {
				if runs.Add(1); running.Add(1) > 1 {
					t.Error("two runs overlap")
				}
				defer running.Add(-1)
				<-ctx.Done()
				<-time.After(time.Second) // it is slow to stop
			})
		}()
		pass(time.Second)
		root, _ := f.wiring.config.Parent.ActorSystem().ProcessRegistry.Get(f.PID())
		root.SendSystemMessage(f.PID(), &actor.Restart{})
		if pass(time.Minute); runs.Load() != 2 || running.Load() != 1 || f.errands().Count != 1 {
			t.Errorf("%d runs, of which %d go on, and %v", runs.Load(), running.Load(), f.errands())
		}
		if err := f.Stop(t.Context()); err != nil {
			t.Fatal(err)
		}
		if <-returned; running.Load() != 0 {
			t.Error("Supervise returned before its work")
		}
	})
}
