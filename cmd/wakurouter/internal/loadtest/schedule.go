package loadtest

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// maxInFlight bounds the publishes, and the queries, that await an answer.
const maxInFlight = 1024

// phase is a stretch of load, on the run's clock.
type phase struct {
	start, length time.Duration
	timed         bool
}

// keepSchedule calls act so many times a second. Due times are fixed beforehand,
// so a node that holds up one request is charged for the delay to all that follow.
// It gives up a timeout after the phase's end, and counts what it left unsent.
func (r *run) keepSchedule(ctx context.Context, in phase, perSecond float64, each int, act func(tick int, due time.Duration)) {
	ticks := int(math.Ceil(in.length.Seconds()*perSecond - 1e-9))
	for tick := range ticks {
		due, ready := in.start+scale(time.Second, float64(tick)/perSecond), r.now()
		if ready > in.start+in.length+r.plan.Timeout.Std() {
			r.tally.unsent.Add(uint64((ticks - tick) * each))
			return
		}
		if !sleep(ctx, due-ready) {
			return
		}
		if in.timed {
			r.tally.lag.record(r.now() - max(due, ready))
		} else {
			due = untimed
		}
		act(tick, due)
	}
}

// load runs every schedule for one phase. Requests may outlast it.
func (r *run) load(ctx context.Context, length time.Duration, timed bool) {
	in := phase{r.now(), length, timed}
	var schedules sync.WaitGroup
	if len(r.peers) > 0 {
		schedules.Go(func() { r.keepSchedule(ctx, in, r.plan.Rate/float64(r.plan.Burst), r.plan.Burst, r.publishBurst) })
	}
	if r.history != nil {
		schedules.Go(func() { r.keepSchedule(ctx, in, historyRate, 1, func(int, time.Duration) { r.history.extend() }) })
		schedules.Go(func() { r.keepSchedule(ctx, in, r.plan.Queries, 1, r.history.query) })
	}
	if timed && r.plan.RestartEvery > 0 {
		schedules.Go(func() { r.keepRestarting(ctx, in) })
	}
	schedules.Wait()
	sleep(ctx, in.start+length-r.now())
}

// publishBurst picks a topic by picking a peer, so messages follow popularity too.
func (r *run) publishBurst(tick int, due time.Duration) {
	topic := r.peers[int(scatter(tick)*float64(len(r.peers)))].topic
	for range r.plan.Burst {
		number := topic.issue()
		message := topic.message(number, due, r.plan.Payload)
		message.Ephemeral = r.plan.Ephemeral
		r.publish(topic, number, due, message)
	}
}

// publish blocks only while too many publishes await their answer.
func (r *run) publish(topic *topic, number uint64, due time.Duration, message *messages.WakuMessage) {
	node := r.nodes[topic.origin(number, len(r.nodes))]
	r.publishers.do(node, func(conn *client.Conn) error {
		_, err := conn.Publish(context.Background(), r.plan.PubsubTopic, message)
		return err
	}, func(err error) {
		topic.answer(number, err == nil)
		if err != nil {
			r.tally.problem(&r.tally.failedPublishes, node.at("publish"), err)
			node.failedPublishes.Add(1)
			return
		}
		r.tally.accepted.Add(1)
		node.accepted.Add(1)
		if due != untimed {
			r.tally.publishLatency.record(r.now() - due)
		}
	})
}
