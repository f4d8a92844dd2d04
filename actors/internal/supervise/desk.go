package supervise

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
)

// desk is the address at which replies arrive, for all the requests of one lifetime. A request
// is told by the number in its sender's PID, and needs no process, timer or context of its own.
//
// Its messenger's lock guards it, and is never held while an Answer runs.
type desk struct {
	messenger *Messenger
	pid       *actor.PID

	last    uint32
	pending map[uint32]*request
	// timely has the requests whose time is not up, oldest first.
	timely list.List
	// timer is nil while nothing can be due.
	timer *time.Timer
}

type request struct {
	number           uint32
	due              time.Time
	inTime, finished Answer
	// place is in timely, and nil once the time is up.
	place *list.Element
}

// deskFor is called under the lock.
func (m *Messenger) deskFor(lifetime context.Context) *desk {
	d := m.desks[lifetime]
	if d == nil {
		d = &desk{messenger: m, pending: map[uint32]*request{}}
		d.pid, _ = m.system.ProcessRegistry.Add(d, "replies"+m.system.ProcessRegistry.NextId())
		m.desks[lifetime] = d
		context.AfterFunc(lifetime, func() { d.close(lifetime) })
	}
	return d
}

// expect returns the sender to give a request. It is called under the lock.
func (d *desk) expect(r *request) *actor.PID {
	d.last++
	for d.pending[d.last] != nil { // the numbers have gone round
		d.last++
	}
	r.number, r.due, r.place = d.last, time.Now().Add(requestTimeout), d.timely.PushBack(r)
	d.pending[r.number] = r
	if d.timer == nil {
		d.timer = time.AfterFunc(requestTimeout, d.expire)
	}
	return &actor.PID{Address: d.pid.Address, Id: d.pid.Id, RequestId: r.number}
}

func (d *desk) expire() {
	for r := d.nextOverdue(); r != nil; r = d.nextOverdue() {
		r.inTime(nil, d.messenger.failureOf(fmt.Errorf("the node did not answer within %v", requestTimeout)))
	}
}

// nextOverdue sets the timer if it finds none.
func (d *desk) nextOverdue() *request {
	d.messenger.mu.Lock()
	defer d.messenger.mu.Unlock()
	if d.timely.Len() == 0 {
		d.timer = nil
		return nil
	}
	r := d.timely.Front().Value.(*request)
	if left := time.Until(r.due); left > 0 {
		d.timer.Reset(left)
		return nil
	}
	d.timely.Remove(r.place)
	if r.place = nil; r.finished == nil {
		delete(d.pending, r.number)
	}
	return r
}

func (d *desk) SendUserMessage(to *actor.PID, message any) {
	switch reply := actor.UnwrapEnvelopeMessage(message).(type) {
	case Failure:
		d.finish(to.RequestId, nil, reply)
	case *actor.DeadLetterResponse:
		d.finish(to.RequestId, nil, d.messenger.failureOf(errors.New("the actor for this request has stopped")))
	case proto.Message:
		d.finish(to.RequestId, reply, nil)
	}
}

func (*desk) SendSystemMessage(*actor.PID, any) {}

func (*desk) Stop(*actor.PID) {}

// finish passes over all but a request's first reply.
func (d *desk) finish(number uint32, reply proto.Message, err error) {
	d.messenger.mu.Lock()
	r := d.pending[number]
	delete(d.pending, number)
	if r != nil && r.place != nil {
		d.timely.Remove(r.place)
	}
	d.messenger.mu.Unlock()

	if r != nil && r.finished != nil {
		r.finished(reply, err)
	}
	if r != nil && r.place != nil {
		r.inTime(reply, err)
	}
}

func (d *desk) close(lifetime context.Context) {
	m := d.messenger
	m.mu.Lock()
	delete(m.desks, lifetime)
	numbers := slices.Sorted(maps.Keys(d.pending))
	if d.timer != nil {
		d.timer.Stop()
	}
	m.mu.Unlock()

	m.system.ProcessRegistry.Remove(d.pid)
	for _, number := range numbers {
		d.finish(number, nil, m.failureOf(errors.New("the node stopped or restarted before it answered")))
	}
}
