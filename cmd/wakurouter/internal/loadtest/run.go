package loadtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// parallelJoins stays below the handshakes that a node's defaults allow at once.
	parallelJoins = 16
	// rest lets the node finish with new peers before its memory is read.
	rest = time.Second
	// linger lets a late duplicate of the last message arrive.
	linger = 250 * time.Millisecond
)

// run is one execution of a plan.
type run struct {
	plan     plan
	nodes    []*member
	child    *child // nil with --node
	outages  outages
	progress *progress
	tally    *tally
	epoch    time.Time
	abort    context.CancelCauseFunc
	watchers sync.WaitGroup
	// ended is done when the run is, and dials bounds the peers that return at once.
	ended context.Context
	dials chan struct{}

	peers      []*peer
	publishers *pool
	history    *history // nil without queries
}

// now is the run's clock, which is monotonic.
func (r *run) now() time.Duration { return time.Since(r.epoch) }

// execute returns an error if the load could not begin, and otherwise a result.
func execute(ctx context.Context, plan plan, targets []target, child *child, progress *progress) (*result, error) {
	r := &run{plan: plan, nodes: newMembers(targets), child: child, progress: progress, tally: newTally(), epoch: time.Now()}
	ctx, r.abort = context.WithCancelCause(ctx)
	r.ended, r.dials = ctx, make(chan struct{}, parallelJoins)
	defer r.close()

	var marks marks
	if err := r.meetNodes(); err != nil {
		return nil, err
	}
	runID := strings.ToLower(rand.Text()[:8]) // keeps runs against one node apart
	if err := r.prepare(ctx); err != nil {
		return nil, err
	}
	marks.empty = r.read()
	if err := r.joinAll(ctx, runID); err != nil {
		return nil, err
	}
	marks.joining = r.now() - marks.empty.at
	if slices.ContainsFunc(targets, func(t target) bool { return t.pid != 0 || t.metrics != "" }) {
		sleep(ctx, rest)
	}
	marks.idle = r.read()
	if err := r.prepareHistory(ctx, runID); err != nil { // only now, or peers would reuse its memory
		return nil, err
	}

	stopSampling := r.startSampling()
	stopped := r.drive(ctx, &marks)
	samples := stopSampling()
	r.closeVisits()
	return r.result(marks, samples, stopped), nil
}

// marks are the readings between which figures are taken.
type marks struct {
	empty, idle reading // before and after the peers joined
	begin, end  reading // after the warm-up, and when all that was owed had come
	joining     time.Duration
}

// of returns the marks of one node.
func (m marks) of(node int) marks {
	return marks{empty: m.empty.each[node], idle: m.idle.each[node], begin: m.begin.each[node], end: m.end.each[node]}
}

// meetNodes checks that each can be watched, and learns what it is.
func (r *run) meetNodes() error {
	for _, node := range r.nodes {
		if err := node.check(); err != nil {
			return fmt.Errorf("%s%w", when(node.label != "", node.label+": "), err)
		}
		if r.child != nil {
			node.about = r.child.about()
		} else {
			node.about = node.describe()
		}
	}
	return nil
}

// prepare connects the publishers, and chooses the pubsub topic.
func (r *run) prepare(ctx context.Context) (err error) {
	if r.publishers, err = r.dialPool(ctx, r.plan.Publishers); err != nil {
		return err
	}
	if r.plan.PubsubTopic == "" {
		r.plan.PubsubTopic, err = r.sharedTopic(ctx)
	}
	return err
}

// sharedTopic is the first pubsub topic that every node serves.
func (r *run) sharedTopic(ctx context.Context) (string, error) {
	var shared []string
	for i, node := range r.nodes {
		cluster, err := r.publishers.next(node).Cluster(ctx)
		if err != nil {
			return "", err
		}
		served := cluster.Topics()
		if i == 0 {
			shared = slices.Clone(served)
		}
		if shared = slices.DeleteFunc(shared, func(topic string) bool { return !slices.Contains(served, topic) }); len(shared) == 0 {
			return "", fmt.Errorf("%s, in cluster %d, shares no shard with the nodes before it: name a topic that all serve with --pubsub-topic", nodeName(i), cluster.ID)
		}
	}
	return shared[0], nil
}

func (r *run) prepareHistory(ctx context.Context, runID string) error {
	if r.plan.Queries == 0 {
		return nil
	}
	readers, err := r.dialPool(ctx, r.plan.Readers)
	if err != nil {
		return joinError{err}
	}
	r.history = &history{run: r, topic: newTopic(runID, "history"), readers: readers}
	return r.history.preload(ctx)
}

// joinError means that the nodes were there, and not all the peers and readers got in.
type joinError struct{ error }

func (e joinError) Unwrap() error { return e.error }

func (r *run) joinAll(ctx context.Context, runID string) error {
	topics, roles, nodes := map[int]*topic{}, r.plan.roleOfEachPeer(), r.plan.nodeOfEachPeer()
	for index, rank := range r.plan.topicOfEachPeer() {
		if topics[rank] == nil {
			topics[rank] = newTopic(runID, strconv.Itoa(rank))
		}
		r.peers = append(r.peers, &peer{run: r, index: index, role: roles[index], topic: topics[rank], node: r.nodes[nodes[index]]})
	}
	joins, joining := errgroup.WithContext(ctx)
	joins.SetLimit(parallelJoins)
	for _, p := range r.peers {
		if joining.Err() != nil {
			break
		}
		joins.Go(func() error { return p.arrive(joining) })
		r.progress.show("connecting peers", int64(p.index+1), int64(len(r.peers)), "")
	}
	err := joins.Wait()
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if errors.Is(err, syscall.EADDRNOTAVAIL) {
		err = fmt.Errorf("%w (this machine has no local port left: widen net.ipv4.ip_local_port_range)", err)
	}
	if err != nil {
		return joinError{fmt.Errorf("only %d of %d peers could subscribe: %w", r.tally.joins.Load(), len(r.peers), err)}
	}
	return nil
}

// drive applies the load and waits for what is owed. If the load was cut short,
// it says why.
func (r *run) drive(ctx context.Context, marks *marks) (stopped error) {
	living, endLives := context.WithCancel(context.WithoutCancel(ctx)) // they outlast a restart that is under way
	var lives sync.WaitGroup
	for _, p := range r.peers {
		lives.Go(func() { p.live(living) })
	}
	r.load(ctx, r.plan.Warmup.Std(), false)
	marks.begin = r.read()
	r.load(ctx, r.plan.Duration.Std(), true)
	endLives()

	r.publishers.inFlight.Wait()
	if r.history != nil {
		r.history.readers.inFlight.Wait()
	}
	lives.Wait()
	r.settle(func(p *peer) bool { return p.role != stalled })
	r.settle(func(p *peer) bool { return p.role == stalled }) // last, or their backlog would delay the others
	marks.end = r.read()
	sleep(ctx, linger)
	return context.Cause(ctx)
}

func (r *run) settle(chosen func(*peer) bool) {
	var settling sync.WaitGroup
	for _, p := range r.peers {
		if p.visit != nil && chosen(p) {
			settling.Go(p.visit.settle)
		}
	}
	settling.Wait()
}

// unsubscribeAll is a courtesy to the nodes, and no part of the test.
func (r *run) unsubscribeAll() {
	ctx, cancel := context.WithTimeout(r.ended, r.plan.Timeout.Std())
	defer cancel()
	var leaving errgroup.Group
	leaving.SetLimit(parallelJoins)
	for _, p := range r.peers {
		if p.visit != nil {
			leaving.Go(func() error { return p.visit.conn.Unsubscribe(ctx, r.plan.PubsubTopic, p.topic.name) })
		}
	}
	_ = leaving.Wait()
}

func (r *run) closeVisits() {
	if r.plan.unsubscribes {
		r.unsubscribeAll()
	}
	for _, p := range r.peers {
		if p.visit != nil {
			p.visit.close()
			p.visit = nil
		}
	}
}

func (r *run) close() {
	r.closeVisits()
	if r.publishers != nil {
		r.publishers.close()
	}
	if r.history != nil {
		r.history.readers.close()
	}
	r.abort(nil)
	r.watchers.Wait()
	r.progress.clear()
}
