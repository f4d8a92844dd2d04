package loadtest

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
)

type role int

const (
	steady   role = iota // stays for the whole run
	churning             // leaves and returns
	stalled              // reads nothing for a while, catches up, and returns to do it again
)

// A churning peer takes turns at the ways in which real peers go.
const (
	unsubscribes = iota // and another peer takes its place
	vanishes            // without a word, and another peer takes its place
	reconnects          // without a word, and returns with the same key
	waysToLeave
)

const rejoinPause = time.Second

// peer is one subscriber's place in a run.
type peer struct {
	run      *run
	index    int
	role     role
	topic    *topic
	node     *member
	identity crypto.PrivKey
	visit    *visit // nil while it is away
}

func (p *peer) arrive(ctx context.Context) (err error) {
	if p.identity == nil {
		if p.identity, _, err = crypto.GenerateEd25519Key(rand.Reader); err != nil {
			return err
		}
	}
	p.visit, err = p.join(ctx)
	return err
}

// live plays the peer's role until ctx is done, and leaves its last visit open.
func (p *peer) live(ctx context.Context) {
	switch {
	case p.role == steady && p.run.plan.hasFaults():
		p.visit.endure(ctx)
		return
	case p.role == steady:
		p.keepSubscribed(ctx)
		return
	}
	for turn := p.index; p.stay(ctx, turn); turn++ {
		p.leave(turn % waysToLeave)
		for ctx.Err() == nil {
			err := p.arrive(context.WithoutCancel(ctx))
			if err == nil {
				break
			}
			p.run.tally.problem(&p.run.tally.failedRequests, p.node.at("rejoin"), err)
			sleep(ctx, rejoinPause)
		}
	}
}

// stay reports whether the peer's time is up before the run's.
func (p *peer) stay(ctx context.Context, turn int) bool {
	length := scale(p.run.plan.Stay.Std(), 2*scatter(turn))
	if p.role == stalled {
		length = scale(p.run.plan.StallFor.Std(), 1+scatter(turn))
	}
	stay, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	if p.visit != nil {
		p.keepSubscribed(stay)
	}
	return ctx.Err() == nil
}

// keepSubscribed pings until ctx is done, as clients must for a node to keep
// them. A stalled peer does nothing at all.
func (p *peer) keepSubscribed(ctx context.Context) {
	interval := p.run.plan.Ping.Std()
	for wait := scale(interval, 1+scatter(p.index)); sleep(ctx, wait); wait = interval {
		if p.role != stalled && p.visit.conn.Err() == nil {
			p.visit.ping(ctx)
		}
	}
}

func (p *peer) leave(way int) {
	p.visit.settle()
	if p.role == churning && way == unsubscribes {
		if err := p.visit.conn.Unsubscribe(context.Background(), p.run.plan.PubsubTopic, p.topic.name); err != nil {
			p.run.tally.problem(&p.run.tally.failedRequests, p.node.at("unsubscribe"), err)
		}
	}
	p.visit.close()
	p.visit = nil
	if p.role == stalled || way != reconnects {
		p.identity = nil
	}
}

func scale(d time.Duration, factor float64) time.Duration {
	return time.Duration(float64(d) * factor)
}

// sleep reports whether it lasted the whole time.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
