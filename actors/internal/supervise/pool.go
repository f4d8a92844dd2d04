package supervise

import "sync"

// throughput is protoactor's default.
const throughput = 300

// Pool runs many small tasks on few goroutines, without letting one that blocks
// delay the rest. It is a protoactor Dispatcher. Its zero value is ready, and it
// keeps no goroutine while it has no task.
//
// While tasks wait, there is always a spare worker that has been started but
// has not yet run. Go runs it only when a processor comes free, which is when
// another worker blocks. So the pool grows to the number of processors plus
// the number of blocked tasks, with no timer to tell which those are.
type Pool struct {
	mu       sync.Mutex
	tasks    []func()
	next     int
	hasSpare bool
}

// Schedule queues a task. Tasks start in the order given.
func (p *Pool) Schedule(task func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.next > len(p.tasks)/2 { // reuse the spent front rather than grow
		kept := copy(p.tasks, p.tasks[p.next:])
		clear(p.tasks[kept:])
		p.tasks, p.next = p.tasks[:kept], 0
	}
	p.tasks = append(p.tasks, task)
	p.keepSpare()
}

// Throughput is how many messages an actor handles before it yields.
func (*Pool) Throughput() int { return throughput }

func (p *Pool) keepSpare() {
	if !p.hasSpare && p.next < len(p.tasks) {
		p.hasSpare = true
		go p.work()
	}
}

func (p *Pool) work() {
	p.mu.Lock()
	p.hasSpare = false
	for p.next < len(p.tasks) {
		task := p.tasks[p.next]
		p.tasks[p.next] = nil
		p.next++
		p.keepSpare()
		p.mu.Unlock()
		task()
		p.mu.Lock()
	}
	p.mu.Unlock()
}
