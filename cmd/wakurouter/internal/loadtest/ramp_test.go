package loadtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTheSearchClosesInOnAnyLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		start := float64(rapid.IntRange(1, 10_000).Draw(t, "start"))
		s := search{start: start, least: start / rampReach, most: start * rampReach, whole: rapid.Bool().Draw(t, "whole")}
		if s.whole {
			s.least = max(1, s.round(s.least))
		}
		limit := start * rapid.Float64Range(0.001, 300).Draw(t, "limit")
		var tried []float64
		for load, more := s.next(); more; load, more = s.next() {
			if load < s.least || load > s.most || slices.Contains(tried, load) || len(tried) == defaultRampSteps {
				t.Fatalf("%v follows %v", load, tried)
			}
			tried = append(tried, load)
			s.record(load, load <= limit)
		}
		reachable := min(limit, s.most)
		near := s.held*closeEnough >= reachable || s.whole && s.held+1 > reachable
		if s.held > limit || limit >= s.least && !near || limit < s.least && s.held != 0 {
			t.Fatalf("found %v for a limit of %v, by %v", s.held, limit, tried)
		}
	})
}

// climbModel runs a ramp whose runs are made up: sound ones, which the model then spoils.
func climbModel(ctx context.Context, t *testing.T, flags string, model func(*result) error) (*result, error) {
	t.Helper()
	c := parse(t, flags)
	first, err := c.plan()
	must(t, err)
	ramp, err := c.ramp(first, 20_000)
	if err != nil {
		return nil, err
	}
	return ramp.climb(ctx, func(p plan) (*result, error) {
		res := newResult(p, time.Now())
		res.Node.Address, res.Tester.AvailableCores, res.Pushes.Latency = "/ip4/127.0.0.1/tcp/1", 2, &latency{P50: 5, P99: 10}
		if err := model(res); err != nil {
			return nil, err
		}
		res.judge()
		return res, nil
	}, newProgress(io.Discard))
}

func overRate(limit float64, spoil func(*result)) func(*result) error {
	return func(r *result) error {
		if r.Plan.Rate > limit {
			spoil(r)
		}
		return nil
	}
}

func overPeers(limit int, err error) func(*result) error {
	return func(r *result) error {
		if r.Plan.Peers > limit {
			return err
		}
		return nil
	}
}

func slow(r *result)     { r.Pushes.Latency.P99 = 1001 }
func lossy(r *result)    { r.Pushes.Lost = 1 }
func strained(r *result) { r.Tester.Cores = 1.9 }

func TestARampNamesItsLimit(t *testing.T) {
	sound, full := overPeers(maxCount, nil), joinError{errors.New("the node is full")}
	for name, test := range map[string]struct {
		flags   string
		model   func(*result) error
		passed  bool
		highest float64
		limit   limiter
		words   string
	}{
		"latency":           {"--ramp rate", overRate(33, slow), true, 32.5, byNode, "load 32.5 messages/s, with no loss and a p99 within 1s"},
		"a looser p99":      {"--ramp rate --max-p99 2s", overRate(33, slow), true, 500, byRampMax, "at least 500 messages/s"},
		"loss":              {"--ramp rate", overRate(33, lossy), true, 32.5, byNode, "the node, at 35 messages/s: pushes lost: 1"},
		"below the first":   {"--ramp rate", overRate(2, lossy), true, 1.88, byNode, "load 1.88 messages/s"},
		"nothing holds":     {"--ramp rate", overRate(0, lossy), false, 0, byNode, "highest load none"},
		"a strained tester": {"--ramp rate", overRate(33, func(r *result) { slow(r); strained(r) }), true, 32.5, byTester, "the tester and not the node"},
		"strain that holds": {"--ramp rate --ramp-max 12", overRate(0, strained), true, 12, byRampMax, "raise --ramp-max"},
		"loss and strain":   {"--ramp rate", overRate(33, func(r *result) { lossy(r); strained(r) }), true, 32.5, byNode, "pushes lost"},
		"refusal and strain": {"--ramp rate", overRate(33, func(r *result) {
			r.Publishes.Failed, r.Refused, r.Errors = 3, 3, map[string]uint64{"429": 2, "503": 1}
			strained(r)
		}), true, 32.5, byNode, "unanswered: 3 (429)"},
		"too few steps":  {"--ramp rate --ramp-steps 3", sound, true, 20, unfinished, "raise --ramp-steps"},
		"a coarse end":   {"--ramp rate --ramp-steps 4", overRate(33, slow), true, 20, byNode, "at least 20 messages/s"},
		"a full node":    {"--ramp peers --peers 4", overPeers(11, full), true, 11, byNode, "at 12 peers: the node is full"},
		"no peer fits":   {"--ramp peers --peers 4", overPeers(0, full), false, 0, byNode, "at 1 peers"},
		"local ports":    {"--ramp peers", overPeers(4000, joinError{fmt.Errorf("dial: %w", syscall.EADDRNOTAVAIL)}), true, 4000, byTester, "at least 4,000 peers"},
		"open files":     {"--ramp peers", sound, true, 14_544, byTester, "its limit of 20000 open files"},
		"the node's end": {"--ramp peers", overPeers(2000, errors.New("connection refused")), false, 2000, unfinished, "at least 2,000 peers"},
		"queries": {"--ramp queries --scenario history", func(r *result) error {
			r.Queries.Latency = &latency{P99: 2 * r.Plan.Queries}
			return nil
		}, true, 500, byNode, "500 queries/s"},
	} {
		t.Run(name, func(t *testing.T) {
			res, err := climbModel(t.Context(), t, test.flags, test.model)
			must(t, err)
			if got := tableWords(t, res); res.Passed != test.passed || res.Ramp.Highest != test.highest || res.Ramp.Limit != test.limit || !strings.Contains(got, test.words) {
				t.Errorf("got %s", got)
			}
			if ran := []float64{res.Plan.Rate, float64(res.Plan.Peers), res.Plan.Queries}; test.highest > 0 && !slices.Contains(ran, test.highest) {
				t.Errorf("the figures are of %+v", res.Plan)
			}
			if page := render(t, res); !strings.Contains(page, "highest load") || strings.Contains(page, "NaN") {
				t.Errorf("the page is %s", page)
			}
		})
	}
}

func TestAnInterruptedStepIsNotHeldAgainstTheNode(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	res, err := climbModel(ctx, t, "--ramp rate", overRate(10, func(r *result) { interrupt(); lossy(r) }))
	must(t, err)
	wantFailures(t, res, cutShort)
	if r := res.Ramp; len(r.Steps) != 2 || r.Highest != 10 || r.Limit != unfinished {
		t.Errorf("got %+v", r)
	}
}

func TestRampsThatCannotBegin(t *testing.T) {
	for flags, cause := range map[string]string{
		"--ramp-max 10":                  "need --ramp",
		"--ramp rate --scenario history": "needs some --peers",
		"--ramp queries":                 "needs some --queries",
		"--ramp rate --ramp-max 4":       "--ramp-max must be from 5",
		"--ramp rate --ramp-steps 0":     "--ramp-steps must be from 1 to 64",
		"--ramp rate":                    "the node is full",
	} {
		_, err := climbModel(t.Context(), t, flags, overPeers(0, joinError{errors.New("the node is full")}))
		wantError(t, err, cause)
	}
}

func TestARampOverPeersKeepsTheShareOfEachRole(t *testing.T) {
	res, err := climbModel(t.Context(), t, "--ramp peers --scenario mix --ramp-max 3k", overPeers(maxCount, nil))
	must(t, err)
	if p := res.Plan; p.Peers != 3000 || p.Churning != 300 || p.Stalled != 60 {
		t.Errorf("got %+v", p)
	}
}

func TestARampLeavesNoSubscriptionInARunningNode(t *testing.T) {
	t.Parallel()
	node := &faulty{}
	res := runTest(t.Context(), t, "--ramp rate --ramp-max 40 --max-p99 1m --duration 200ms"+node.start(t))
	if res.Ramp.Highest != 40 || node.subscribes.Load() != 10 || node.unsubscribes.Load() != 10 {
		t.Errorf("got %+v, with %d subscribes and %d unsubscribes", res.Ramp, node.subscribes.Load(), node.unsubscribes.Load())
	}
}
