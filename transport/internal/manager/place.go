package manager

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

const (
	// uselessAfter is how long a connected peer may go without relaying any of the topics.
	uselessAfter = 20 * time.Second
	// scoredOutAfter is longer than one invalid message keeps a score below zero.
	scoredOutAfter = 2 * time.Minute
)

// ending is why a peer lost its place, as a word for metrics. docs/reference/discovery.md explains each.
type ending string

const (
	unreachable  ending = "unreachable"
	outOfReach   ending = "out_of_reach"
	crowded      ending = "crowded_network"
	otherCluster ending = "other_cluster"
	cameFirst    ending = "inbound"
	named        ending = "named"
	banned       ending = "banned"
	left         ending = "left"
	useless      ending = "useless"
	scoredOut    ending = "scored_out"
	surplus      ending = "surplus"
)

func (e ending) Error() string { return string(e) }

// place is a candidate that has been chosen. Its topics become those that it does relay.
type place struct {
	candidate
	// drop takes an ending.
	drop context.CancelCauseFunc
	// connected is zero while it is being dialled.
	connected time.Time
	network   netip.Prefix
	// relays is whether it did at the last review, and lastRelayed is when it last did or was connected.
	relays      bool
	lastRelayed time.Time
	// refusal is why the latest of its addresses was not dialled, and tried is whether any was.
	refusal ending
	tried   bool
}

// givePlace needs the lock.
func (m *Manager) givePlace(c candidate) *place {
	ctx, drop := context.WithCancelCause(m.ctx)
	p := &place{candidate: c, drop: drop}
	m.places[c.ID] = p
	m.metrics.dials.WithLabelValues(string(c.source.Kind)).Inc()
	m.tasks.Go(func() {
		m.config.Supervise(ctx, "peer-keeper", func(ctx context.Context) {
			if err := m.keep(ctx, p); ctx.Err() == nil {
				drop(err)
			}
		})
		if why, ended := errors.AsType[ending](context.Cause(ctx)); ended {
			m.vacate(p, why, context.Cause(ctx))
		}
	})
	return p
}

// keep dials, and returns when the connection or ctx ends. Its error has an ending.
func (m *Manager) keep(ctx context.Context, p *place) error {
	conn, err := m.config.Network.Dial(ctx, p.AddrInfo, func(ip netip.Addr) bool { return m.allows(p, ip) })
	if err != nil {
		return m.explain(p, err)
	}
	if !m.seat(p, conn.IP) {
		return crowded
	}
	m.config.Logger.Debug("connected to a discovered peer", "peer", p.ID.String(), "source", p.source.Kind)
	select {
	case <-conn.Ended:
	case <-ctx.Done():
	}
	return left
}

func (m *Manager) allows(p *place, ip netip.Addr) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case !p.source.Reach.Allows(ip):
		p.refusal = outOfReach
	case !m.hasRoomAt(ip, p):
		p.refusal = crowded
	default:
		p.tried = true
		return true
	}
	return false
}

func (m *Manager) explain(p *place, err error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case errors.Is(err, ErrOtherCluster), errors.Is(err, ErrBanned):
		return err
	case errors.Is(err, ErrInbound):
		return cameFirst
	case p.tried:
		return errors.Join(unreachable, err)
	}
	return errors.Join(cmp.Or(p.refusal, unreachable), err)
}

// seat asks again for room, which others may have taken during the dial.
func (m *Manager) seat(p *place, ip netip.Addr) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.hasRoomAt(ip, p) {
		return false
	}
	if p.connected.IsZero() {
		p.connected, p.lastRelayed, p.network = time.Now(), time.Now(), book.NetworkOf(ip)
	}
	return true
}

func (m *Manager) vacate(p *place, why ending, cause error) {
	if why != named {
		m.config.Network.HangUp(p.ID)
	}
	switch why {
	case otherCluster, scoredOut, useless:
		m.memory.forget(p.ID)
		m.config.Book.MarkDead(p.ID)
	case unreachable:
		m.config.Book.MarkDead(p.ID)
	}
	m.metrics.endings.WithLabelValues(string(why)).Inc()
	m.config.Logger.Debug("gave up a discovered peer", "peer", p.ID.String(), "why", cause)
	m.locked(func() {
		delete(m.places, p.ID)
		m.backoffs.note(p, why)
	})
}

// review drops the peers that do not earn their place.
func (m *Manager) review(partners map[peer.ID][]string, lowScorers, excluded []peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.places {
		if slices.Contains(excluded, p.ID) {
			p.drop(named)
		} else {
			m.judge(p, m.ours(partners[p.ID]), slices.Contains(lowScorers, p.ID))
		}
	}
	m.dropSurplus()
}

// judge needs the lock. Until a new peer has named its topics, it counts for those of its record.
func (m *Manager) judge(p *place, topics []string, isScoredOut bool) {
	if p.connected.IsZero() {
		return
	}
	if p.relays || len(topics) > 0 || isScoredOut {
		p.topics, p.relays = topics, len(topics) > 0
	}
	switch idle := time.Since(p.lastRelayed); {
	case p.relays:
		p.lastRelayed = time.Now()
		m.config.Book.MarkLive(p.ID)
	case isScoredOut && idle > scoredOutAfter:
		p.drop(scoredOut)
	case !isScoredOut && idle > uselessAfter:
		p.drop(useless)
	}
}

// dropSurplus keeps peers that claim a rare shard, and relay only common ones, from taking every
// place. It drops the newest, one at a time, and needs the lock.
func (m *Manager) dropSurplus() {
	t := m.tally()
	var newest *place
	for _, p := range m.places {
		needed := slices.ContainsFunc(p.topics, func(topic string) bool { return t.all[topic] <= 2*t.perShard })
		if p.relays && !needed && (newest == nil || p.connected.After(newest.connected)) {
			newest = p
		}
	}
	if newest != nil {
		newest.drop(surplus)
	}
}
