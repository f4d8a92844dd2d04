package health

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// overAfter is how long a warning must be gone for the log to say so. One that comes and goes
// at a threshold is then logged once.
const overAfter = 30 * time.Second

// WatchmanKind is restarted, and logs the present warnings again.
var WatchmanKind = &supervise.Kind{Name: "watchman", Parent: "node", OnCrash: actor.RestartDirective}

// Watchman keeps the board up to date, and logs each warning as it comes and goes.
type Watchman struct {
	Board *Board
	Log   *slog.Logger

	logged map[string]sighting
}

// sighting is the most warnings of one kind that the log has had at once, and when one was last seen.
type sighting struct {
	count int
	last  time.Time
}

// Start implements supervise.Behaviour.
func (w *Watchman) Start(ctx actor.Context) {
	w.logged = map[string]sighting{}
	w.Tick(ctx)
}

// Receive implements supervise.Behaviour.
func (*Watchman) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (*Watchman) Interval() time.Duration { return time.Second }

// Tick implements supervise.Ticker.
func (w *Watchman) Tick(actor.Context) {
	var warnings []*messages.Warning
	for _, source := range w.Board.allSources() {
		warnings = append(warnings, w.ask(source)...)
	}
	w.logChanges(warnings)
	w.Board.post(warnings)
}

// ask keeps a source that always panics from hiding the others, and from stopping the node.
func (w *Watchman) ask(source Source) (warnings []*messages.Warning) {
	defer func() {
		if cause := recover(); cause != nil {
			warnings = []*messages.Warning{messages.Warnf("check_crashed", "a check of the node's health crashed: %v", cause)}
			w.Log.Debug("a check of health crashed", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	return source()
}

func (w *Watchman) logChanges(warnings []*messages.Warning) {
	counts := countKinds(warnings)
	for _, warning := range warnings {
		if kind := warning.GetKind(); counts[kind] > w.logged[kind].count {
			w.Log.Warn("health warning", "kind", kind, "text", warning.GetText())
		}
	}
	for kind, count := range counts {
		w.logged[kind] = sighting{max(count, w.logged[kind].count), time.Now()}
	}
	for kind, seen := range w.logged {
		if time.Since(seen.last) > overAfter {
			w.Log.Info("a health warning is over", "kind", kind)
			delete(w.logged, kind)
		}
	}
}
