package supervise

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
)

// Work that panics runs again after firstPause, doubling up to lastPause while it
// keeps on. It never gives up, since what it meets comes from outside and may pass.
const firstPause, lastPause = 100 * time.Millisecond, 10 * time.Second

// Tasks is the record of a tree's long-running work, which blocks and so cannot run
// in a Receive. Each task has an actor that runs it on a goroutine.
//
// Anyone may Run a task. Only the parent of those actors calls Adopt.
type Tasks struct {
	supervisor *Supervisor
	parent     string
	// added tells the parent to call Adopt.
	added func()

	mu    sync.Mutex
	kinds map[string]*Kind
	tasks map[*task]struct{}
}

type task struct {
	kind *Kind
	work func(context.Context)
	// ctx is done once the work is no longer wanted, or has returned by itself.
	ctx    context.Context
	finish context.CancelFunc
	// turn is full during a run, so that none overlaps the one before.
	turn chan struct{}
	// adopted is the lifetime of the parent that has an actor for it.
	adopted context.Context
}

// NewTasks returns a record whose actors are children of the named kind.
func (s *Supervisor) NewTasks(parent string, added func()) *Tasks {
	return &Tasks{supervisor: s, parent: parent, added: added, kinds: map[string]*Kind{}, tasks: map[*task]struct{}{}}
}

// Run has work run, and run again after each panic or restart, until it returns by
// itself or ctx ends. It returns once the work has.
func (ts *Tasks) Run(ctx context.Context, kind string, work func(context.Context)) {
	t := &task{work: work, turn: make(chan struct{}, 1)}
	t.ctx, t.finish = context.WithCancel(ctx)
	ts.mu.Lock()
	if ts.kinds[kind] == nil {
		ts.kinds[kind] = &Kind{Name: kind, Parent: ts.parent, OnCrash: actor.RestartDirective}
	}
	t.kind, ts.tasks[t] = ts.kinds[kind], struct{}{}
	ts.mu.Unlock()
	ts.added()

	<-t.ctx.Done()
	t.turn <- struct{}{} // for good
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.tasks, t)
}

// Adopt spawns an actor for each task that has none in this lifetime of the parent.
func (ts *Tasks) Adopt(lifetime context.Context, parent actor.SpawnerContext) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for t := range ts.tasks {
		if t.adopted != lifetime {
			t.adopted = lifetime
			r := &runner{supervisor: ts.supervisor, task: t, lifetime: lifetime}
			ts.supervisor.Spawn(parent, t.kind, func() Behaviour { return r })
		}
	}
}

// runner is the actor of one task.
type runner struct {
	supervisor *Supervisor
	task       *task
	lifetime   context.Context

	runs    uint64
	stopRun context.CancelFunc
	began   time.Time
	pause   time.Duration
}

func (r *runner) Start(ctx actor.Context) {
	r.Leave(ctx)
	run, stop := context.WithCancel(r.task.ctx)
	r.runs, r.stopRun, r.began = r.runs+1, stop, time.Now().Add(r.pause)
	self, returned, pause := ctx.Self(), &Returned{Run: r.runs}, r.pause
	go func() {
		defer r.supervisor.config.Messenger.Send(self, returned)
		defer context.AfterFunc(r.lifetime, stop)()
		select {
		case <-time.After(pause):
			r.run(run)
		case <-run.Done():
		}
	}()
}

func (r *runner) run(ctx context.Context) {
	select {
	case r.task.turn <- struct{}{}:
		defer func() { <-r.task.turn }()
	case <-ctx.Done():
		return
	}
	defer func() {
		if cause := recover(); cause != nil {
			r.supervisor.Report(r.task.kind, fmt.Sprint(cause), debug.Stack())
		}
	}()
	if ctx.Err() != nil {
		return
	}
	if r.task.work(ctx); ctx.Err() == nil {
		r.task.finish()
	}
}

func (r *runner) Receive(ctx actor.Context, message proto.Message) {
	if returned, is := message.(*Returned); !is || returned.Run != r.runs {
		return
	}
	if r.task.ctx.Err() != nil || r.lifetime.Err() != nil {
		ctx.Stop(ctx.Self())
		return
	}
	if time.Since(r.began) > lastPause {
		r.pause = 0
	}
	r.pause = min(max(2*r.pause, firstPause), lastPause)
	r.Start(ctx)
}

func (r *runner) Leave(actor.Context) {
	if r.stopRun != nil {
		r.stopRun()
	}
}
