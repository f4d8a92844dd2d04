package catchup

import (
	"context"
	"slices"
	"time"
)

const (
	// overlap is how long a moment is listed again by each round, for slow clocks and
	// messages that were on their way.
	overlap = int64(2 * time.Minute)
	// longestRound bounds how far a round reaches back beyond that. More is left to the backlog.
	longestRound = int64(10 * time.Minute)
	// saveEvery is the most work that is repeated after a kill.
	saveEvery = time.Second
)

// listing is the strategy for a peer without sync: it lists hashes over store v3. A round
// lists what is new. Between rounds it works off the backlog: the gaps between the
// spans that it has listed, newest first. A sweep forgets the last spans, and so makes a gap.
type listing struct {
	peer    *follower
	spans   spans
	savedAt time.Time
	// wanted is the history that the spans should cover: from the horizon to the last round's overlap.
	wanted period

	// round is under way, and lastRound is the last that ended.
	round, lastRound *descent
	nextRound        time.Time
	rounds           int
	// unreported means that no outcome has counted the last round.
	unreported bool
	// owed is the steps that the backlog gets before the next round, so that rounds cannot starve it.
	owed int

	// The descent or jump through the newest gap, if one is under way.
	descent *descent
	jump    *jump
	// checking means that the inherited spans are being checked, which is done in one go.
	checking bool
	sweepDue bool
	swept    period
	// accused means that false hashes have been listed since the last verdict.
	accused bool
}

func newListing(peer *follower) *listing {
	notes := peer.Notes.Get(peer.address)
	return &listing{peer: peer, spans: notes.inherit(peer.Archive.Topics)}
}

func (l *listing) connected() { l.nextRound, l.sweepDue = time.Time{}, len(l.spans) > 0 }

func (l *listing) compare(ctx context.Context, conn Conn, due time.Time) (outcome, error) {
	defer l.save()
	reached, err := l.work(ctx, conn, due)
	if isRefusal(err) || offenceOf(err) != "" { // a cursor may have expired, and the spans say where to go on
		l.round, l.descent = nil, nil
	}
	return reached, err
}

func (l *listing) work(ctx context.Context, from Source, due time.Time) (outcome, error) {
	if err := l.findHorizon(ctx); err != nil {
		return outcome{}, err
	}
	if l.round == nil && (l.lastRound == nil || l.isTimeForRound()) {
		l.beginRound(due)
	}
	if l.round != nil {
		if err := l.finishRound(ctx, from); err != nil {
			return outcome{}, err
		}
	}
	// A sweep may outlast every connection, so agreement does not wait for it.
	for agreed := time.Unix(0, l.lastRound.End); ; {
		if l.unreported && l.isOnlySweepLeft() {
			l.unreported = false
			return outcome{more: true, agreed: agreed}, nil
		}
		worked, err := l.stepBack(ctx, from)
		if err != nil {
			return outcome{}, err
		}
		if !worked {
			l.owed, l.swept, l.unreported = 0, period{}, false
			return outcome{more: l.isTimeForRound(), agreed: agreed}, l.judge(fewestLies)
		}
		if l.owed--; l.isTimeForRound() {
			return outcome{more: true}, nil
		}
	}
}

func (l *listing) findHorizon(ctx context.Context) error {
	horizon, err := l.peer.Archive.horizon(ctx, time.Now())
	if err == nil {
		l.wanted.Start = horizon
	}
	return err
}

func (l *listing) isTimeForRound() bool { return l.owed <= 0 && !time.Now().Before(l.nextRound) }

func (l *listing) beginRound(due time.Time) {
	now := time.Now().UnixNano()
	l.spans.keepWithin(period{l.wanted.Start, now - overlap}) // the clock may have been set back
	start := max(l.spans.end(), l.wanted.End)
	if start < now-overlap-longestRound || start > now-overlap {
		start = now - overlap
	}
	l.round, l.nextRound = newDescent(l.peer.Archive, l.peer.address, period{max(start, l.wanted.Start), now}), due
	l.wanted.End = now - overlap
	if l.rounds++; l.rounds%roundsPerSweep == 0 {
		l.sweepDue = true
	}
}

func (l *listing) finishRound(ctx context.Context, from Source) error {
	for !l.round.isDone() {
		s, err := l.descend(ctx, from, l.round)
		if err != nil {
			return err
		}
		l.note(s)
		if err := l.judge(maxFalseRun); err != nil {
			return err
		}
	}
	l.round, l.lastRound, l.owed, l.unreported = nil, l.round, l.round.pages, true
	return nil
}

// descend takes one step, and returns the span that it has settled.
func (l *listing) descend(ctx context.Context, from Source, d *descent) (span, error) {
	h, err := d.step(ctx, from)
	if err == nil || h.Copied+h.Skipped > 0 {
		l.peer.progressed(h.Copied, h.Skipped)
	}
	if err != nil {
		return span{}, err
	}
	l.accused = l.accused || h.honesty().Lies > 0
	return d.settle(ctx, l.wanted.End)
}

// stepBack does one small piece of the backlog, and reports whether there was any.
func (l *listing) stepBack(ctx context.Context, from Source) (worked bool, err error) {
	gap, inherited := l.spans.newestGap(l.wanted), l.spans.nextInherited()
	l.checking = inherited >= 0 && (l.checking || gap.isEmpty())
	switch {
	case l.checking:
		return true, l.spans.check(ctx, l.peer.Archive, inherited)
	case !gap.isEmpty() && l.jump != nil && l.jump.End == gap.End:
		return true, l.stepJump(ctx, from)
	case !gap.isEmpty():
		return true, l.stepInto(ctx, from, gap)
	case l.sweepDue:
		l.swept = period{max(time.Now().UnixNano()-int64(l.peer.Window), 0), l.wanted.End}
		err := l.spans.forgetFrom(ctx, l.peer.Archive, l.swept.Start)
		l.sweepDue, l.descent, l.jump = err != nil, nil, nil
		return true, err
	}
	return false, nil
}

func (l *listing) stepInto(ctx context.Context, from Source, gap period) error {
	if l.descent == nil || l.descent.settled != gap.End {
		l.descent = newDescent(l.peer.Archive, l.peer.address, period{gap.End - day, gap.End})
	}
	d := l.descent
	d.Start = max(d.Start, gap.Start)
	s, err := l.descend(ctx, from, d)
	if err != nil {
		return err
	}
	if !s.isEmpty() {
		s.honesty, d.honesty = d.honesty, honesty{}
		l.note(s)
	}
	if !d.isDone() {
		return l.judge(maxFalseRun)
	}
	if l.descent = nil; !d.foundRows && d.Start-gap.Start > day {
		l.jump = &jump{period: period{gap.Start, d.Start}, topics: l.peer.Archive.Topics}
	}
	return l.findHorizon(ctx)
}

func (l *listing) stepJump(ctx context.Context, from Source) error {
	if err := l.jump.step(ctx, from); err != nil {
		return err
	}
	if l.peer.progressed(0, 0); l.jump.isDone() {
		l.note(span{period: l.jump.period, Vacant: true})
		l.jump = nil
	}
	return nil
}

// isOnlySweepLeft reports whether there is a backlog, all of which has been listed before.
func (l *listing) isOnlySweepLeft() bool {
	before, after := period{l.wanted.Start, l.swept.Start}, period{max(l.wanted.Start, l.swept.End), l.wanted.End}
	return (l.sweepDue || !l.spans.newestGap(l.wanted).isEmpty()) &&
		l.spans.nextInherited() < 0 && l.spans.newestGap(before).isEmpty() && l.spans.newestGap(after).isEmpty()
}

// judge weighs the peer's false hashes against all that it has listed, in earlier runs too.
func (l *listing) judge(atLeast int64) error {
	if !l.accused {
		return nil
	}
	var all honesty
	for _, s := range l.spans {
		all = all.plus(s.honesty)
	}
	for _, d := range []*descent{l.round, l.lastRound, l.descent} {
		if d != nil {
			all = all.plus(d.honesty)
		}
	}
	err := all.verdict(atLeast)
	l.accused = err == nil && atLeast > fewestLies
	return err
}

func (l *listing) note(s span) {
	if l.spans.add(s); time.Since(l.savedAt) >= saveEvery {
		l.save()
	}
}

func (l *listing) save() {
	l.savedAt = time.Now()
	l.peer.Notes.Put(l.peer.address, &peerNotes{Version: notesVersion, Topics: l.peer.Archive.Topics, Spans: slices.Clone(l.spans)})
}
