package loadtest

import (
	"context"
	"fmt"
	"math"
	"net"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// visit is one subscription of a peer, and the account of its pushes. It is owed
// each message that was published after the node confirmed its subscription and
// before it began to settle, provided that the node accepted the message.
type visit struct {
	*peer
	// Only the peer's own goroutine uses the connection, which a fault replaces.
	conn   *client.Conn
	socket *socket
	era    era

	stall   context.Context // a stalled peer reads nothing until this is done
	resume  func()
	arrived chan struct{}

	mu       sync.Mutex
	bounds   span
	received spans
	// timedFrom is the first message that no fault can have held up.
	timedFrom uint64
	repeats   repeats
}

func (p *peer) join(ctx context.Context) (*visit, error) {
	v := &visit{peer: p, timedFrom: math.MaxUint64, arrived: make(chan struct{}, 1), bounds: span{math.MaxUint64, math.MaxUint64}}
	v.stall, v.resume = context.WithCancel(context.Background())
	if err := v.dial(ctx); err != nil {
		return nil, err
	}
	if err := v.conn.Subscribe(ctx, p.run.plan.PubsubTopic, p.topic.name); err != nil {
		v.resume()
		_ = v.conn.Close()
		return nil, fmt.Errorf("%s: %w", p.node.at("subscribing"), err)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.bounds.from = p.topic.next()
	v.timedFrom = v.bounds.from
	p.run.tally.joins.Add(1)
	return v, nil
}

// dial leaves the last connection in place if it fails.
func (v *visit) dial(ctx context.Context) error {
	config := v.run.plan.clientConfig()
	config.Identity, config.OnMessage, config.OnePushPerStream = v.identity, v.receive, v.run.plan.readsOnePush(v.index)
	if v.run.plan.hasFaults() {
		config.WrapSocket = func(conn net.Conn) net.Conn {
			v.socket = newSocket(conn)
			return v.socket
		}
	}
	conn, err := client.Dial(ctx, v.node.address, config)
	if err == nil {
		v.conn = conn
	}
	return err
}

func (v *visit) ping(ctx context.Context) {
	err, tally := v.conn.Ping(ctx), v.run.tally
	_, restarted := v.run.outages.after(v.era)
	switch {
	case err == nil:
	case messages.AsFailure(err).GetCode() == messages.Code_CODE_NOT_FOUND:
		tally.problem(&tally.notFound, v.node.at("ping"), err)
	case ctx.Err() == nil && !restarted:
		tally.problem(&tally.failedRequests, v.node.at("ping"), err)
	}
}

func (v *visit) receive(entry *messages.Entry) {
	if v.role == stalled {
		<-v.stall.Done()
	}
	now, tally := v.run.now(), v.run.tally
	number, due, ok := v.topic.read(entry.GetMessage())
	if !ok {
		tally.stray.Add(1)
		return
	}
	v.mu.Lock()
	fresh, timed := v.received.add(number), number >= v.timedFrom
	allowed := v.run.plan.hasFaults() && v.repeats.note(number, now)
	v.mu.Unlock()
	switch {
	case !fresh && allowed:
		tally.repeated.Add(1)
		return
	case !fresh:
		tally.duplicated.Add(1)
		return
	}
	tally.received.Add(1)
	v.node.received.Add(1)
	if timed && due != untimed && v.role != stalled {
		tally.pushLatency.record(now - due)
		v.node.pushLatency.record(now - due)
	}
	select {
	case v.arrived <- struct{}{}:
	default:
	}
}

// settle ends what the visit is owed, and waits for it.
func (v *visit) settle() {
	v.mu.Lock()
	v.bounds.to = v.topic.next()
	v.mu.Unlock()
	v.resume()
	v.await(context.Background(), v.bounds)
}

// await reports whether all that is owed within bounds has come. It waits for as long
// as some of it arrives within each timeout.
func (v *visit) await(ctx context.Context, bounds span) bool {
	recheck := time.NewTicker(250 * time.Millisecond) // a refused publish wakes nobody
	defer recheck.Stop()
	progressAt, deliveredThen := time.Now(), uint64(0)
	for v.conn.Err() == nil && ctx.Err() == nil {
		owed, delivered, final := v.balance(bounds)
		if !final || delivered.size() > deliveredThen {
			progressAt, deliveredThen = time.Now(), delivered.size()
		}
		if complete := delivered.size() == owed.size(); final && complete || time.Since(progressAt) > v.run.plan.Timeout.Std() {
			return complete
		}
		select {
		case <-v.arrived:
		case <-recheck.C:
		}
	}
	return false
}

func (v *visit) balance(bounds span) (owed, delivered spans, final bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	owed, final = v.topic.owed(bounds)
	return owed, owed.common(v.received), final
}

// close ends the visit, and books it.
func (v *visit) close() {
	dropped, tally := v.conn.Err(), v.run.tally
	v.resume()
	_ = v.conn.Close()
	owed, delivered, _ := v.balance(v.bounds)
	switch {
	case dropped == nil:
	case v.role == stalled: // a node may cut off a slow peer, since the peer can tell
		tally.cutOff.Add(1)
		tally.forfeited.Add(owed.size() - delivered.size())
		owed = delivered
	default:
		tally.problem(&tally.disconnected, v.node.at("connection"), dropped)
	}
	tally.owed.Add(owed.size())
	tally.delivered.Add(delivered.size())
	v.node.book(v.topic, owed, delivered)
}
