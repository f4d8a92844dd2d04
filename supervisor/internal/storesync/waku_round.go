package storesync

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// The limits of a round of Waku's store sync.
const (
	maxRoundFrame, maxTurns, roundTimeout = 16 << 20, 64, 5 * time.Minute
	// maxDifferences bounds the messages that a round finds for each side. The next finds the rest.
	maxDifferences = 100_000
	// A range of up to listedUpTo items is listed, as by nwaku. A list is answered with one of up to answeredUpTo.
	listedUpTo, answeredUpTo = 100, 1000
	// nwaku compares the hour that ended 20 s ago, and says that it has nothing from before.
	windowStart, windowEnd = 55 * time.Minute, 20 * time.Second
)

var errOtherShards = errors.New("it serves none of this node's shards")

// round is one reconciliation, in which the two sides take turns until one has nothing more to say.
type round struct {
	*Service
	with  *wakuPeer
	scope ranges.Scope
	// kept is the range in which the archive takes messages.
	kept ranges.Range
	// owed are the messages that the other side lacks.
	owed []ranges.Item
}

func (s *Service) answerRound(ctx context.Context, v visitor) error {
	data, err := v.read(stepTimeout, maxRoundFrame)
	if err != nil {
		return err
	}
	opening, err := decodeOpening(data)
	if err != nil {
		return err
	}
	s.waku.of(v.id).setFormat(new(opening.format))
	return s.play(ctx, v, opening.format, func(context.Context, *round) (frame, error) { return opening, nil })
}

var speaksTopical = regexp.MustCompile(`^(nwaku|logos-delivery-v0\.3[0-9]\b)`)

// Offer begins a round over the last hour with a store peer that is connected to the node's own
// host, and speaks only Waku's store sync. So that one is filled too, whomever it picks itself.
func (s *Service) Offer(ctx context.Context, id peer.ID) {
	if s.host == nil || s.host.Network().Connectedness(id) != network.Connected {
		return
	}
	if spoken, _ := s.host.Peerstore().FirstSupportedProtocol(id, ownID, reconciliationID); spoken != reconciliationID {
		return
	}
	stream, err := s.open(ctx, id, reconciliationID)
	if err != nil {
		s.requests.WithLabelValues("round", "failed").Inc()
		return
	}
	in, known := s.waku.of(id).lastFormat()
	if agent, _ := s.host.Peerstore().Get(id, "AgentVersion"); !known && speaksTopical.MatchString(fmt.Sprint(agent)) {
		in = topical
	}
	s.run(ctx, "round", visitor{newFramed(stream), id, true}, func(ctx context.Context, v visitor) error {
		return s.play(ctx, v, in, func(ctx context.Context, r *round) (frame, error) {
			answer, err := r.open(ctx, v, in)
			if err != nil {
				r.with.setFormat(nil) // it may have been upgraded
			}
			return answer, err
		})
	})
}

// play goes on from the other side's first frame, and then sends what that side lacks.
func (s *Service) play(ctx context.Context, v visitor, in format, first func(context.Context, *round) (frame, error)) error {
	r := &round{Service: s, with: s.waku.of(v.id), scope: s.scope}
	err := func() error {
		ctx, cancel := context.WithTimeout(ctx, roundTimeout)
		defer cancel()
		defer r.with.beginRound()()
		horizon, err := s.Horizon(ctx)
		if r.kept = ranges.Between(horizon, math.MaxInt64); err != nil {
			return err
		}
		theirs, err := first(ctx, r)
		if err != nil {
			return err
		}
		return r.takeTurns(ctx, v, theirs)
	}()
	if err != nil {
		return err
	}
	_ = v.stream.Close() // nwaku waits for that
	return r.transfer(ctx, v.id, in)
}

func (r *round) open(ctx context.Context, v visitor, in format) (frame, error) {
	now := time.Now()
	window := ranges.Between(now.Add(-windowStart).UnixNano(), now.Add(-windowEnd).UnixNano()).Within(r.kept)
	opening := r.header(in)
	if r.scope = r.scopeOf(opening); window.IsEmpty() || r.scope.IsEmpty() {
		return frame{}, nil
	}
	err := r.Catalog.Read(ctx, r.scope, window, func(view *ranges.View) error {
		sum, err := view.Sum(ctx, window)
		opening.claims = []claim{{Range: window, kind: fingerprint, fingerprint: sum.Fingerprint}}
		return err
	})
	if err != nil {
		return frame{}, err
	}
	return r.exchange(v, opening)
}

func (r *round) takeTurns(ctx context.Context, v visitor, theirs frame) error {
	for turn := 0; len(theirs.claims) > 0; turn++ {
		if turn == maxTurns {
			return fmt.Errorf("the round has not ended after %d turns", maxTurns)
		}
		shared := r.scopeOf(theirs)
		if shared.IsEmpty() { // our own shards tell it why the round ends
			return errors.Join(errOtherShards, v.write(r.header(theirs.format).encode()))
		}
		r.scope = shared
		ours, err := r.answer(ctx, theirs)
		if err == nil {
			theirs, err = r.exchange(v, ours)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// exchange expects no answer to a frame that says nothing.
func (r *round) exchange(v visitor, ours frame) (frame, error) {
	if err := v.write(ours.encode()); err != nil || len(ours.claims) == 0 {
		return frame{}, err
	}
	data, err := v.read(stepTimeout, maxRoundFrame)
	if err != nil {
		return frame{}, err
	}
	theirs, err := decode(data, ours.format)
	if len(data) == 0 || err == nil && len(theirs.claims) == 0 && r.scopeOf(theirs).IsEmpty() {
		return frame{}, errOtherShards // as nwaku up to v0.40 says that, and as specified
	}
	return theirs, err
}

// header names the round's scope, as far as a format can.
func (r *round) header(in format) frame {
	f := frame{format: in, cluster: uint64(r.Cluster.ID), pubsubTopics: r.scope.PubsubTopics, contentTopics: r.scope.ContentTopics}
	for shard := range uint16(maxTopics) {
		if slices.Contains(r.scope.PubsubTopics, r.Cluster.ShardTopic(shard)) {
			f.shards = append(f.shards, uint64(shard))
		}
	}
	return f
}

// scopeOf returns what a frame's header leaves of the round's scope.
func (r *round) scopeOf(f frame) ranges.Scope {
	topics := f.pubsubTopics
	switch {
	case f.format == topical && len(topics) == 0:
		topics = r.scope.PubsubTopics
	case f.format == specified && f.cluster != uint64(r.Cluster.ID):
		return ranges.Scope{}
	case f.format == specified:
		topics = nil
		if len(f.shards) == 0 { // which means all
			f = r.header(specified)
		}
		for _, shard := range f.shards {
			topics = append(topics, r.Cluster.ShardTopic(uint16(min(shard, math.MaxUint16))))
		}
	}
	return r.scope.Within(ranges.NewScope(topics, f.contentTopics))
}

func (r *round) answer(ctx context.Context, theirs frame) (ours frame, err error) {
	all := ranges.Range{From: theirs.claims[0].From, To: theirs.claims[len(theirs.claims)-1].To}
	var found differences
	err = r.Catalog.Read(ctx, r.scope, all.Within(r.kept), func(view *ranges.View) error {
		found = differences{view: view, room: maxDifferences - len(r.owed)}
		// The newest come first, in case there is no room for all.
		for _, c := range slices.Backward(theirs.claims) {
			if err := found.compare(ctx, c, c.Within(r.kept)); err != nil {
				return err
			}
		}
		return nil
	})
	r.owed = append(r.owed, found.owed...)
	r.with.expect(found.lacking)
	ours = r.header(theirs.format)
	ours.claims = found.claims
	slices.SortFunc(ours.claims, func(a, b claim) int { return a.From.Compare(b.From) })
	return ours, err
}
