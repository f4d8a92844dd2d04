package validate

import (
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"
)

// What publishers may have waiting. At a millisecond each, one worker takes four seconds for it.
const maxWaiting, maxWaitingBytes = 4096, 32 << 20

// Sender is whose turn a job takes. Addresses take turns, and the peers at one share its turns.
type Sender struct {
	Address netip.Prefix
	Peer    string
	// Relays marks a relay peer. The relay bounds its job's memory, so that takes no room and never gives
	// way. It waits for one verdict at a time: a new job means that the last is no longer needed.
	Relays bool
}

// Job is a costly check. Unless it is no longer needed, the pool calls one of its functions, once.
// Neither may wait.
type Job struct {
	Sender Sender
	Bytes  int
	Hold   Hold
	Work   func()
	// TurnAway is called when the pool is full or closed.
	TurnAway func()
}

// Hold keeps a job back, and with it its sender's later ones, but takes no worker. It ends when
// For is closed, or at Until. Without a channel there is none.
type Hold struct {
	For   <-chan struct{}
	Until time.Time
}

// pool runs each sender's jobs one by one, in order. A flood delays any other address by one job a turn.
type pool struct {
	maxWorkers, maxJobs, maxBytes int
	running                       sync.WaitGroup
	// closing is closed with the pool, and ends all holds.
	closing chan struct{}

	mu        sync.Mutex
	closed    bool
	workers   int
	addresses map[netip.Prefix]*address
	lanes     map[Sender]*lane
	// turns are the addresses with a lane that is ready, the next first.
	turns []*address
	// load is that of all publishers, and queued counts relay peers' jobs too.
	load   load
	queued int
}

type load struct{ jobs, bytes int }

type address struct {
	name netip.Prefix
	// ready are those of its lanes that have a job, and none running or held.
	lanes, ready []*lane
	load         load
}

// lane holds one sender's jobs. It lasts until the last has run.
type lane struct {
	sender  Sender
	address *address
	jobs    []Job
	load    load
}

func newPool(workers, jobs, bytes int) *pool {
	return &pool{
		maxWorkers: workers, maxJobs: jobs, maxBytes: bytes, closing: make(chan struct{}),
		addresses: map[netip.Prefix]*address{}, lanes: map[Sender]*lane{},
	}
}

// holds reports whether a job of the sender's is waiting or running.
func (p *pool) holds(sender Sender) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lanes[sender] != nil
}

func (p *pool) waiting() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.queued
}

func (p *pool) submit(job Job) {
	for _, evicted := range p.add(job) {
		evicted.TurnAway()
	}
}

// add returns the jobs that have to give way, which may include the new one.
func (p *pool) add(job Job) (evicted []Job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return []Job{job}
	}
	l := p.laneOf(job.Sender)
	if job.Sender.Relays {
		p.queued, l.jobs = p.queued-len(l.jobs), nil
	}
	l.jobs = append(l.jobs, job)
	p.account(l, job, 1)
	for p.load.jobs > p.maxJobs || p.load.bytes > p.maxBytes && p.load.jobs > 1 {
		evicted = append(evicted, p.evict(p.heaviestLane(l)))
	}
	p.hire()
	return evicted
}

// hire starts a worker, unless all are at work.
func (p *pool) hire() {
	if p.workers < p.maxWorkers {
		p.workers++
		p.running.Go(p.work)
	}
}

func (p *pool) laneOf(sender Sender) *lane {
	if l := p.lanes[sender]; l != nil {
		return l
	}
	a := p.addresses[sender.Address]
	if a == nil {
		a = &address{name: sender.Address}
		p.addresses[a.name] = a
	}
	l := &lane{sender: sender, address: a}
	p.lanes[sender], a.lanes = l, append(a.lanes, l)
	p.makeReady(l)
	return l
}

func (p *pool) makeReady(l *lane) {
	a := l.address
	if a.ready = append(a.ready, l); len(a.ready) == 1 {
		p.turns = append(p.turns, a)
	}
}

// account adds a job to the loads, or with a sign of -1 takes it off.
func (p *pool) account(l *lane, job Job, sign int) {
	if p.queued += sign; l.sender.Relays {
		return
	}
	for _, sum := range []*load{&l.load, &l.address.load, &p.load} {
		sum.jobs, sum.bytes = sum.jobs+sign, sum.bytes+sign*job.Bytes
	}
}

// heaviestLane is that of the peer with most waiting, at the address with most. In a tie it is the newcomer's.
func (p *pool) heaviestLane(newcomer *lane) *lane {
	weight := func(of load) int {
		if p.load.jobs > p.maxJobs {
			return of.jobs
		}
		return of.bytes
	}
	heaviest := newcomer.address
	for _, a := range p.addresses {
		if weight(a.load) > weight(heaviest.load) {
			heaviest = a
		}
	}
	l := newcomer
	for _, other := range heaviest.lanes {
		if l.address != heaviest || weight(other.load) > weight(l.load) {
			l = other
		}
	}
	return l
}

// evict takes a lane's newest job.
func (p *pool) evict(l *lane) Job {
	last := len(l.jobs) - 1
	job, a := l.jobs[last], l.address
	l.jobs = slices.Delete(l.jobs, last, last+1)
	p.account(l, job, -1)
	if last == 0 && slices.Contains(a.ready, l) { // or else that is left to its worker or its hold
		if a.ready = without(a.ready, l); len(a.ready) == 0 {
			p.turns = without(p.turns, a)
		}
		p.remove(l)
	}
	return job
}

func (p *pool) remove(l *lane) {
	a := l.address
	delete(p.lanes, l.sender)
	if a.lanes = without(a.lanes, l); len(a.lanes) == 0 {
		delete(p.addresses, a.name)
	}
}

func without[T comparable](all []T, one T) []T {
	return slices.DeleteFunc(all, func(other T) bool { return other == one })
}

func (p *pool) work() {
	for l, run := p.next(nil); l != nil; l, run = p.next(l) {
		run()
		runtime.Gosched() // on one processor, a push would otherwise wait for the scheduler to step in
	}
}

// next lets go of the lane that a worker has served, and takes the job whose turn it is.
// Without one it returns nil, and the worker ends.
func (p *pool) next(served *lane) (_ *lane, run func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if served != nil {
		p.letGo(served)
	}
	for len(p.turns) > 0 {
		l := p.takeTurn()
		job := l.jobs[0]
		if job.Hold.For != nil {
			l.jobs[0].Hold = Hold{}
			p.running.Go(func() { p.sitOut(l, job.Hold) })
			continue
		}
		l.jobs[0], l.jobs = Job{}, l.jobs[1:]
		if p.account(l, job, -1); p.closed {
			return l, job.TurnAway
		}
		return l, job.Work
	}
	p.workers--
	return nil, nil
}

// takeTurn returns the next lane, which is then not ready until letGo.
func (p *pool) takeTurn() *lane {
	a := p.turns[0]
	l := a.ready[0]
	if p.turns, a.ready = p.turns[1:], a.ready[1:]; len(a.ready) > 0 {
		p.turns = append(p.turns, a)
	}
	return l
}

func (p *pool) letGo(l *lane) {
	if len(l.jobs) > 0 {
		p.makeReady(l)
	} else {
		p.remove(l)
	}
}

// sitOut keeps a lane out of the turns until a hold has ended.
func (p *pool) sitOut(l *lane, hold Hold) {
	select {
	case <-hold.For:
	case <-time.After(time.Until(hold.Until)):
	case <-p.closing:
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.letGo(l)
	p.hire()
}

func (p *pool) close() {
	p.mu.Lock()
	if !p.closed {
		p.closed = true
		close(p.closing)
	}
	p.mu.Unlock()
	p.running.Wait()
}
