package loadtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"syscall"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

const (
	// rampReach is how many times more, or less, than its first load a ramp may try.
	rampReach        = 100
	defaultRampSteps = 16
	maxRampSteps     = 64
	defaultRampP99   = units.Duration(time.Second)
)

// limiter is what kept a ramp from going higher.
type limiter string

const (
	byNode    limiter = "node"
	byTester  limiter = "tester"
	byRampMax limiter = "ramp_max"
	// unfinished means that the steps ran out, or the ramp was cut short, before a load failed.
	unfinished limiter = "unknown"
)

// ramp runs a plan again and again, to find the highest load at which it passes.
type ramp struct {
	plan   plan
	varies string // rate, peers or queries
	steps  int
	search search
	// capped says why the tester cannot reach --ramp-max, if it cannot.
	capped string
}

type rampResult struct {
	Varies  string  `json:"varies"`
	Start   plan    `json:"first_plan"`
	Highest float64 `json:"highest"` // zero if no load held
	// Complete means that the search ended by itself, and not for want of steps or by an interrupt.
	Complete bool       `json:"complete"`
	Limit    limiter    `json:"limit"`
	Reason   string     `json:"reason"`
	Steps    []rampStep `json:"steps"`
}

type rampStep struct {
	Load   float64 `json:"load"`
	Passed bool    `json:"passed"`
	Pushes float64 `json:"pushes_per_second"`
	P99    float64 `json:"p99_ms,omitempty"` // of pushes or of queries, whichever is higher
	Lost   uint64  `json:"lost"`
	Limit  limiter `json:"limit,omitempty"`
	Reason string  `json:"reason,omitempty"`
}

// ramp takes the limit on open files, which bounds the peers.
func (c *Command) ramp(p plan, openFiles int) (*ramp, error) {
	if c.Ramp == "off" {
		if c.RampMax != nil || c.RampSteps != nil {
			return nil, errors.New("--ramp-max and --ramp-steps need --ramp, with rate, peers or queries")
		}
		return nil, nil
	}
	p.MaxP99, p.unsubscribes = cmp.Or(p.MaxP99, defaultRampP99), !p.startsNode
	r := &ramp{plan: p, varies: c.Ramp, steps: countOr(c.RampSteps, defaultRampSteps)}
	start := map[string]float64{"rate": p.Rate, "peers": float64(p.Peers), "queries": p.Queries}[r.varies]
	switch {
	case r.varies != "queries" && p.Peers == 0:
		return nil, fmt.Errorf("--ramp %s needs some --peers", r.varies)
	case start == 0:
		return nil, errors.New("--ramp queries needs some --queries to start from")
	}
	r.search = search{start: start, least: max(start/rampReach, minRate), most: min(start*rampReach, maxCount)}
	if c.RampMax != nil {
		r.search.most = float64(*c.RampMax)
	}
	if err := cmp.Or(within("--ramp-max", r.search.most, start, maxCount), within("--ramp-steps", r.steps, 1, maxRampSteps)); err != nil {
		return nil, err
	}
	if r.varies == "peers" {
		r.search.whole, r.search.least = true, max(math.Ceil(r.search.least), float64(p.nodes()))
		if fit := float64(p.peersThatFit(openFiles)); fit < r.search.most {
			r.search.most, r.capped = fit, fmt.Sprintf("its limit of %d open files allows no more peers: raise it with ulimit -n", openFiles)
		}
	}
	return r, nil
}

func (r *ramp) planAt(load float64) plan {
	p := r.plan
	switch r.varies {
	case "peers":
		return p.withPeers(int(load))
	case "rate":
		p.Rate = load
	default:
		p.Queries = load
	}
	return p
}

// climb returns the run at the highest load that held, or else the last, with the account of all.
func (r *ramp) climb(ctx context.Context, measure func(plan) (*result, error), progress *progress) (*result, error) {
	account := &rampResult{Varies: r.varies, Start: r.plan}
	shown := newResult(r.plan, time.Now())
	var stopped error
	for load, more := r.search.next(); more && len(account.Steps) < r.steps; load, more = r.search.next() {
		res, err := measure(r.planAt(load))
		turnedAway := r.varies == "peers" && errors.As(err, new(joinError))
		if stopped = context.Cause(ctx); stopped == nil && !turnedAway {
			stopped = err
		}
		if stopped != nil {
			break
		}
		step := judgeStep(load, res, err)
		if res != nil && (step.Passed || r.search.held == 0) {
			shown = res
		}
		r.search.record(load, step.Passed)
		account.Steps = append(account.Steps, step)
		progress.note(fmt.Sprintf("step %d, %s: %s", len(account.Steps), account.amount(load), cmp.Or(step.Reason, "held")))
	}
	if len(account.Steps) == 0 {
		return nil, stopped
	}
	shown.Ramp = account
	r.conclude(shown, stopped)
	return shown, nil
}

// judgeStep takes a run's result, or else the reason that its peers could not all subscribe.
func judgeStep(load float64, res *result, err error) rampStep {
	if err != nil {
		step := rampStep{Load: load, Limit: byNode, Reason: printable.Line(err.Error())}
		if errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
			step.Limit = byTester
		}
		return step
	}
	step := rampStep{
		Load: load, Passed: res.Passed, Pushes: res.Pushes.PerSecond, Lost: res.Pushes.Lost,
		P99: max(res.Pushes.Latency.p99(), res.Queries.Latency.p99()),
	}
	if res.Passed {
		return step
	}
	step.Limit, step.Reason = byNode, strings.Join(res.Failures, "; ")
	if strain := res.bottleneck(); strain != "" && !res.failedWhateverTheTester() {
		step.Limit, step.Reason = byTester, step.Reason+", while the tester was strained: "+strain
	} else if text := res.commonestError(); text != "" {
		step.Reason += " (" + text + ")"
	}
	return step
}

// conclude names the limit: that of the lowest load that failed.
func (r *ramp) conclude(res *result, stopped error) {
	account, s := res.Ramp, r.search
	_, more := s.next()
	account.Highest, account.Complete = s.held, !more
	switch {
	case s.failed > 0:
		for _, step := range account.Steps {
			if step.Load == s.failed {
				account.Limit, account.Reason = step.Limit, "at "+account.amount(step.Load)+": "+step.Reason
			}
		}
	case more:
		account.Limit, account.Reason = unfinished, "the ramp ended before a load failed"
	case r.capped != "":
		account.Limit, account.Reason = byTester, r.capped
	default:
		account.Limit, account.Reason = byRampMax, "every load held: raise --ramp-max"
	}
	if s.held == 0 {
		res.fail("no load held, down to %s", account.amount(s.failed))
	}
	if stopped != nil {
		res.fail("%s: %v", cutShort, stopped)
	} else if more {
		res.Warnings = append(res.Warnings, "the ramp ran out of steps, so a higher load may hold: raise --ramp-steps")
	}
}

func (a *rampResult) amount(load float64) string {
	return figure(load) + map[string]string{"rate": " messages/s", "peers": " peers", "queries": " queries/s"}[a.Varies]
}

// foundNodesLimit reports whether the node was seen to fail just above the highest load.
func (a *rampResult) foundNodesLimit() bool { return a.Complete && a.Limit == byNode }

func (a *rampResult) highest() string {
	if a.Highest == 0 {
		return "none"
	}
	return when(!a.foundNodesLimit(), "at least ") + a.amount(a.Highest)
}

func (a *rampResult) limit() string {
	return map[limiter]string{byNode: "the node, ", byTester: "the tester and not the node, "}[a.Limit] + a.Reason
}

func (a *rampResult) grid() grid {
	g := grid{{"step", a.Varies, "pushes/s", "p99", "lost", "outcome"}}
	for i, step := range a.Steps {
		outcome := "held"
		if !step.Passed {
			outcome = "failed, by the " + string(step.Limit)
		}
		g = append(g, []string{fmt.Sprint(i + 1), figure(step.Load), known(step.Pushes, figure), known(step.P99, millis), count(step.Lost), outcome})
	}
	return g
}
