package rln

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/rln/internal/chain"
)

const (
	// windowSize is how many changes of the tree a member's Merkle path outlasts, as in nwaku.
	windowSize = 50
	// The contract is read every pollEvery. An unknown root brings that forward, but to no less than minPause.
	pollEvery, minPause = 5 * time.Second, 2 * time.Second
	// lastingFaults in a row are a warning. So is the first, if no read has worked yet.
	lastingFaults = 3
)

// source is a chain.Reader.
type source interface {
	Read(ctx context.Context) ([]fr.Element, *chain.Fault)
	HangUp()
}

// roots is the window of the membership tree's latest roots. Only follow changes it.
type roots struct {
	source source
	file   rootsFile
	log    *slog.Logger
	reads  *prometheus.CounterVec
	// missed holds a request to read early.
	missed chan struct{}

	mu sync.Mutex
	// window has the newest first.
	window []fr.Element
	// fault is that of the last read, and faults counts those in a row.
	fault   *chain.Fault
	faults  int
	hasRead bool
	// nextRead is closed when a read that has not yet begun has ended.
	nextRead chan struct{}
	saveErr  error
}

func newRoots(from source, file rootsFile, log *slog.Logger, metrics prometheus.Registerer) *roots {
	r := &roots{source: from, file: file, log: log, missed: make(chan struct{}, 1), nextRead: make(chan struct{})}
	var err error
	if r.window, err = file.load(); err != nil {
		log.Warn("the saved RLN roots are of no use, so only those that the contract still has are known", "file", file.name, "error", err)
	}
	factory := promauto.With(metrics)
	r.reads = factory.NewCounterVec(prometheus.CounterOpts{Name: "wakurouter_rln_chain_reads_total", Help: "Reads of the RLN contract."}, []string{"outcome"})
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "wakurouter_rln_roots", Help: "Roots of the membership tree that proofs may use."}, func() float64 {
		r.mu.Lock()
		defer r.mu.Unlock()
		return float64(len(r.window))
	})
	return r
}

// check blames the publisher for an unknown root only while the node can read the contract.
func (r *roots) check(root fr.Element) messages.Verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(r.window, root) {
		return messages.Verdict{}
	}
	select {
	case r.missed <- struct{}{}:
	default:
	}
	verdict := messages.Verdict{Outcome: messages.Undecided, Reason: "chain_unread", Text: "the node cannot read the RLN contract now, and does not know the proof's root"}
	if r.hasRead && r.fault == nil {
		verdict = refuse(messages.Ignore, "unknown_root", "the proof's root is not among the latest %d that the node knows", len(r.window))
	}
	if !r.faultLasts() {
		verdict.AskAgain = r.nextRead
	}
	return verdict
}

func (r *roots) follow(ctx context.Context) {
	defer r.source.HangUp()
	for ctx.Err() == nil {
		var hurry <-chan struct{}
		if r.read(ctx) { // no peer may hurry an endpoint that fails, perhaps for its quota
			hurry = r.missed
		}
		sleep(ctx, minPause, nil)
		sleep(ctx, pollEvery-minPause, hurry)
	}
}

// read reports whether the endpoint answered.
func (r *roots) read(ctx context.Context) bool {
	defer close(r.beginRead())
	latest, fault := r.source.Read(ctx)
	switch {
	case ctx.Err() != nil:
	case fault != nil:
		r.fail(fault)
	default:
		if window, unsaved := r.take(latest); unsaved {
			r.noteSave(r.file.save(window))
		}
	}
	return fault == nil
}

// beginRead takes on the misses so far, and returns the channel that they wait on.
func (r *roots) beginRead() (ended chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	select {
	case <-r.missed:
	default:
	}
	ended, r.nextRead = r.nextRead, make(chan struct{})
	return ended
}

func sleep(ctx context.Context, duration time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(duration):
	case <-wake:
	case <-ctx.Done():
	}
}

func (r *roots) fail(fault *chain.Fault) {
	r.reads.WithLabelValues(fault.Reason).Inc()
	r.mu.Lock()
	wasLasting := r.faultLasts()
	r.fault, r.faults = fault, r.faults+1
	begins := !wasLasting && r.faultLasts()
	r.mu.Unlock()
	if begins {
		r.log.Warn("cannot read the RLN contract from the endpoint, and will keep trying", "reason", fault.Reason, "cause", fault.Text)
	}
}

// faultLasts needs the lock.
func (r *roots) faultLasts() bool { return r.fault != nil && (!r.hasRead || r.faults >= lastingFaults) }

// take puts the latest roots first, also those that it knew, so the current one never leaves.
func (r *roots) take(latest []fr.Element) (window []fr.Element, unsaved bool) {
	r.reads.WithLabelValues("ok").Inc()
	r.mu.Lock()
	for _, root := range slices.Concat(latest, r.window) {
		if len(window) < windowSize && !slices.Contains(window, root) {
			window = append(window, root)
		}
	}
	unsaved, begins := r.saveErr != nil || !slices.Equal(window, r.window), !r.hasRead || r.faultLasts()
	r.window, r.fault, r.faults, r.hasRead = window, nil, 0, true
	r.mu.Unlock()
	if begins {
		r.log.Info("reading the RLN contract", "chain-id", r.file.chainID, "contract", r.file.contract, "roots", len(window))
	}
	return window, unsaved
}

func (r *roots) noteSave(err error) {
	r.mu.Lock()
	begins := err != nil && r.saveErr == nil
	r.saveErr = err
	r.mu.Unlock()
	if begins {
		r.log.Warn("cannot save the RLN roots, and will keep trying", "error", err)
	}
}

func (r *roots) warnings() (warnings []*messages.Warning) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.faultLasts() {
		effect := "Proofs for newer roots than the node has are refused."
		if len(r.window) == 0 {
			effect = "The node knows no root, so it takes no message."
		}
		warnings = append(warnings, messages.Warnf("rln_chain_unreadable", "The RLN endpoint is of no use: %s. %s", r.fault.Text, effect))
	}
	if r.saveErr != nil {
		warnings = append(warnings, messages.Warnf("rln_roots_unsaved", "The RLN roots cannot be saved, so a restart would forget the older ones: %v.", r.saveErr))
	}
	return warnings
}
