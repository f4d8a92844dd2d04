package loadtest

import (
	"context"
	"math"
	"time"
)

// endure takes a peer through faults until ctx is done, and leaves it connected. It never
// subscribes again or reads history, so whatever it gets, the node has kept for it.
func (v *visit) endure(ctx context.Context) {
	for turn, returned := v.index, false; ; turn, returned = turn+1, true {
		v.stayConnected(ctx, turn, returned)
		began, restarted := v.run.outages.after(v.era)
		switch tally := v.run.tally; {
		case restarted:
			v.suffer(began)
		case v.conn.Err() != nil: // no fault of the test's, so it allows no repeat
			tally.problem(&tally.disconnected, v.node.at("connection"), v.conn.Err())
			_ = v.conn.Close()
			sleep(ctx, rejoinPause)
		case ctx.Err() != nil:
			return
		default:
			v.goAway(ctx, turn)
		}
		if !v.comeBack(ctx) {
			return
		}
	}
}

// stayConnected lasts until the connection ends, the link's next fault is due or ctx is done.
func (v *visit) stayConnected(ctx context.Context, turn int, returned bool) {
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	if every := v.run.plan.FaultEvery.Std(); every > 0 {
		defer time.AfterFunc(scale(every, 2*scatter(turn)), leave).Stop()
	}
	go func(lost <-chan struct{}) {
		select {
		case <-lost:
			leave()
		case <-ctx.Done():
		}
	}(v.conn.Done())
	if returned {
		v.catchUp(ctx)
		v.ping(ctx) // only now: the node must not need a request to resume
	}
	v.keepSubscribed(ctx)
}

// catchUp times the wait for what was published before the peer's return.
func (v *visit) catchUp(ctx context.Context) {
	began, missed := v.run.now(), span{v.bounds.from, v.topic.next()}
	if v.await(ctx, missed) {
		v.run.tally.catchUp.record(v.run.now() - began)
		v.timeFrom(v.topic.next())
	}
}

// goAway takes turns at a link that dies in silence and one that closes.
func (v *visit) goAway(ctx context.Context, turn int) {
	began, socket := v.run.now(), v.socket
	if turn%2 == 0 {
		v.run.tally.deadLinks.Add(1)
		socket.die()
		v.suffer(began)
		v.run.watchers.Go(func() { socket.swallow(v.run.ended) })
	} else {
		v.run.tally.absences.Add(1)
		v.suffer(began)
	}
	sleep(ctx, scale(v.run.plan.Away.Std(), 2*scatter(turn*turn)))
}

// suffer ends the connection for a fault.
func (v *visit) suffer(began time.Duration) {
	v.timeFrom(math.MaxUint64)
	v.socket.hangUp()
	<-v.conn.Done()
	_ = v.conn.Close() // waits for the last push
	v.mu.Lock()
	defer v.mu.Unlock()
	v.repeats.fault(began)
}

func (v *visit) timeFrom(number uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.timedFrom = number
}

// comeBack connects under the same key. Once ctx is done, it gives up at a failure.
func (v *visit) comeBack(ctx context.Context) bool {
	for {
		v.run.dials <- struct{}{}
		v.era = v.run.outages.awaitUp()
		err := v.dial(context.WithoutCancel(ctx))
		<-v.run.dials
		if err == nil {
			return true
		}
		if began, restarted := v.run.outages.after(v.era); restarted {
			v.suffer(began) // pushes may have come before the dial failed
			continue
		}
		v.run.tally.problem(&v.run.tally.failedRequests, v.node.at("reconnect"), err)
		if !sleep(ctx, rejoinPause) {
			return false
		}
	}
}
