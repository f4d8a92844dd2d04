package loadtest

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// visit is one connection of a peer, and the account of its pushes. It is owed
// each message that was published after the node confirmed its subscription and
// before it began to settle, provided that the node accepted the message.
type visit struct {
	*peer
	conn    *client.Conn
	stall   context.Context // a stalled peer reads nothing until this is done
	resume  func()
	arrived chan struct{}

	mu       sync.Mutex
	bounds   span
	received spans
}

func (p *peer) join(ctx context.Context, identity crypto.PrivKey) (*visit, error) {
	v := &visit{peer: p, arrived: make(chan struct{}, 1), bounds: span{math.MaxUint64, math.MaxUint64}}
	v.stall, v.resume = context.WithCancel(context.Background())
	config := p.run.plan.clientConfig()
	config.Identity, config.OnMessage = identity, v.receive
	var err error
	if v.conn, err = client.Dial(ctx, p.run.node.address, config); err != nil {
		return nil, err
	}
	if err := v.conn.Subscribe(ctx, p.run.plan.PubsubTopic, p.topic.name); err != nil {
		v.resume()
		_ = v.conn.Close()
		return nil, fmt.Errorf("subscribing: %w", err)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.bounds.from = p.topic.next()
	p.run.tally.joins.Add(1)
	return v, nil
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
	fresh, subscribed := v.received.add(number), number >= v.bounds.from
	v.mu.Unlock()
	if !fresh {
		tally.duplicated.Add(1)
		return
	}
	tally.received.Add(1)
	if subscribed && due != untimed && v.role != stalled {
		tally.pushLatency.record(now - due)
	}
	select {
	case v.arrived <- struct{}{}:
	default:
	}
}

// settle ends what the visit is owed, and waits for it for as long as some of it
// arrives within each timeout.
func (v *visit) settle() {
	v.mu.Lock()
	v.bounds.to = v.topic.next()
	v.mu.Unlock()
	v.resume()

	recheck := time.NewTicker(250 * time.Millisecond) // a refused publish wakes nobody
	defer recheck.Stop()
	progressAt, deliveredThen := time.Now(), uint64(0)
	for v.conn.Err() == nil {
		owed, delivered, final := v.balance()
		if !final || delivered > deliveredThen {
			progressAt, deliveredThen = time.Now(), delivered
		}
		if final && delivered == owed || time.Since(progressAt) > v.run.plan.Timeout.Std() {
			return
		}
		select {
		case <-v.arrived:
		case <-recheck.C:
		}
	}
}

func (v *visit) balance() (owed, delivered uint64, final bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	numbers, final := v.topic.owed(v.bounds)
	return numbers.size(), numbers.shared(v.received), final
}

// close ends the visit, and books it.
func (v *visit) close() {
	dropped, tally := v.conn.Err(), v.run.tally
	v.resume()
	_ = v.conn.Close()
	owed, delivered, _ := v.balance()
	switch {
	case dropped == nil:
	case v.role == stalled: // a node may cut off a slow peer, since the peer can tell
		tally.cutOff.Add(1)
		tally.forfeited.Add(owed - delivered)
		owed = delivered
	default:
		tally.problem(&tally.disconnected, "connection", dropped)
	}
	tally.owed.Add(owed)
	tally.delivered.Add(delivered)
}
