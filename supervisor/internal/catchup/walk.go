package catchup

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// A walk finds up to maxLacking messages, newest first, and then fetches those, oldest first. So subscribers
	// get a gap in order, and an archive that cannot hold all gets the newest.
	maxLacking = 50_000
	// maxStalls bounds the answers in a row that settle nothing. Halving a range of any archive takes fewer.
	maxStalls = 64
	// maxDiffering bounds the ranges that wait. Each level of an honest peer's answers adds under 2,000.
	maxDiffering = 1 << 16
	// An undated message that a peer has had for longer than pushedWithin is owed to no subscriber.
	pushedWithin = time.Hour
	// A peer that has failed to deliver leastBad messages, and more than the archive holds, is mostly bad.
	leastBad = 5
)

var errUndelivered = fmt.Errorf("%w: it lists messages that it does not deliver", client.ErrEndlessHistory)

// walk finds and fetches what a peer has in one range of one scope. It may stop after any step, and go on over another connection.
type walk struct {
	peer   *follower
	within ranges.Range
	// differing are the ranges yet to be looked into, and lacking the messages yet to be fetched. Both are in order.
	differing []ranges.Range
	lacking   []ranges.Item
	fetching  bool
	stalls    int

	copied, undelivered, forged int64
}

func newWalk(peer *follower, within ranges.Range) *walk {
	return &walk{peer: peer, within: within, differing: []ranges.Range{within}}
}

func (w *walk) isFinished() bool { return len(w.differing)+len(w.lacking) == 0 }

// step is at most one exchange with the peer.
func (w *walk) step(ctx context.Context, conn Conn, scope ranges.Scope, p *pace) error {
	horizon, err := w.peer.Archive.horizon(ctx, time.Now())
	if err != nil {
		return err
	}
	w.forgetBefore(horizon)
	if w.isFinished() {
		return nil
	}
	if w.stalls++; w.stalls > maxStalls {
		return fmt.Errorf("%w: %d answers in a row have settled nothing", client.ErrEndlessHistory, maxStalls)
	}
	if len(w.differing) > maxDiffering {
		return fmt.Errorf("%w: its answers have left %d ranges to look into", client.ErrEndlessHistory, len(w.differing))
	}
	if w.fetching = len(w.lacking) > 0 && (w.fetching || len(w.differing) == 0 || len(w.lacking) >= maxLacking); w.fetching {
		err = w.fetch(ctx, conn, scope, p, horizon)
	} else {
		err = w.lookInto(ctx, conn, scope)
	}
	if err != nil {
		w.stalls-- // a bad link is no offence
		return err
	}
	return w.judge(ctx, scope)
}

// forgetBefore leaves out what retention would only trim again.
func (w *walk) forgetBefore(horizon int64) {
	kept := ranges.Between(horizon, math.MaxInt64)
	for i := range w.differing {
		w.differing[i] = w.differing[i].Within(kept)
	}
	w.differing = slices.DeleteFunc(w.differing, ranges.Range.IsEmpty)
	first, _ := slices.BinarySearchFunc(w.lacking, kept.From, ranges.Item.Compare)
	w.lacking = w.lacking[first:]
}

// lookInto has the newest ranges described, and puts in their place the parts that differ.
func (w *walk) lookInto(ctx context.Context, conn Conn, scope ranges.Scope) error {
	asked := w.differing[max(len(w.differing)-storesync.MaxRanges, 0):]
	parts, done, err := storesync.Describe(ctx, conn, scope, asked)
	if err != nil {
		return err
	}
	differing, lacking, err := w.sift(ctx, scope, parts)
	if err != nil {
		return err
	}
	newest := asked[len(asked)-1].To
	w.differing = append(w.differing[:len(w.differing)-done], differing...)
	w.lacking = append(w.lacking, lacking...)
	slices.SortFunc(w.lacking, ranges.Item.Compare)
	if len(w.differing) == 0 || w.differing[len(w.differing)-1].To != newest {
		w.stalls = 0
	}
	w.peer.progressed(0, 0)
	return nil
}

func (w *walk) sift(ctx context.Context, scope ranges.Scope, parts []storesync.Description) (differing []ranges.Range, lacking []ranges.Item, err error) {
	if len(parts) == 0 {
		return nil, nil, nil
	}
	all := ranges.Range{From: parts[0].From, To: parts[len(parts)-1].To}
	err = w.peer.Catalog.Read(ctx, scope, all, func(view *ranges.View) error {
		differing, lacking = nil, nil
		for _, part := range parts {
			if part.Items != nil {
				ours, err := view.Items(ctx, part.Range, maxLacking) // any beyond are found when they are about to be fetched
				if lacking = append(lacking, ranges.Lacking(ours, part.Items)...); err != nil {
					return err
				}
			} else if ours, err := view.Sum(ctx, part.Range); err != nil {
				return err
			} else if ours != part.Sum && part.Count > 0 {
				differing = append(differing, part.Range)
			}
		}
		return nil
	})
	return differing, lacking, err
}

// fetch copies the oldest of the messages that are lacking.
func (w *walk) fetch(ctx context.Context, conn Conn, scope ranges.Scope, p *pace, horizon int64) error {
	next := w.lacking[:min(len(w.lacking), p.hashes())]
	wanted, err := w.stillWanted(ctx, scope, next)
	if err != nil {
		return err
	}
	var entries []*messages.Entry
	done := 0
	if began := time.Now(); len(wanted) > 0 {
		if entries, done, err = storesync.Fetch(ctx, conn, scope, wanted, p.bytes); err != nil {
			return err
		}
		p.took(time.Since(began))
	}
	if entries, err = w.check(wanted[:done], entries, scope); err != nil {
		return err
	}
	archive := w.peer.Archive
	archive.Live = archive.Live && !scope.IsEnvelopes() // an old envelope is only for those who ask
	archive.filedAt = oldTimes(wanted[:done], horizon)
	kept, err := archive.add(ctx, entries)
	if w.copied += int64(kept); err != nil {
		w.peer.progressed(int64(kept), 0)
		return err
	}
	w.peer.progressed(int64(kept), int64(done-kept))
	if done > 0 || len(wanted) == 0 {
		w.stalls = 0
	}
	// Those that are not yet answered take the last places of the ones that are done with.
	left := wanted[done:]
	w.lacking = w.lacking[len(next)-len(left):]
	copy(w.lacking, left)
	return nil
}

// oldTimes returns the peer's times for the items that are no longer news. Were an undated one filed
// as of now, the peer would trim its own copy, fetch ours as of then, and so on for ever.
func oldTimes(items []ranges.Item, horizon int64) map[messages.Hash]int64 {
	now := time.Now().UnixNano()
	newsFrom, times := now-min(int64(pushedWithin), (now-horizon)/2), map[messages.Hash]int64{}
	for _, item := range items {
		if item.Time < newsFrom {
			times[item.Hash] = item.Time
		}
	}
	return times
}

// stillWanted leaves out what has been refused, and what the archive has under another time: a message
// without a timestamp is filed by each node as of when it came.
func (w *walk) stillWanted(ctx context.Context, scope ranges.Scope, items []ranges.Item) ([]ranges.Item, error) {
	seen := map[messages.Hash]bool{}
	var hashes []messages.Hash
	items = slices.DeleteFunc(slices.Clone(items), func(item ranges.Item) bool {
		if seen[item.Hash] || w.peer.Archive.Refused.flawOf(w.peer.address, item.Hash) != "" {
			return true
		}
		seen[item.Hash], hashes = true, append(hashes, item.Hash)
		return false
	})
	held, err := w.peer.Archive.timesUnder(ctx, scope.LookUpTopic(), hashes)
	return slices.DeleteFunc(items, func(item ranges.Item) bool { return held[item.Hash] != 0 }), err
}

// check returns the entries that are what was asked for, in that order.
func (w *walk) check(asked []ranges.Item, entries []*messages.Entry, scope ranges.Scope) (good []*messages.Entry, err error) {
	sent := make(map[string]*messages.Entry, len(entries))
	for _, entry := range entries {
		sent[string(entry.GetHash())] = entry
	}
	for _, item := range asked {
		entry := sent[string(item.Hash[:])]
		switch delete(sent, string(item.Hash[:])); {
		case entry.GetMessage() == nil:
			w.undelivered++
		case messages.HashOf(entry.PubsubTopic, entry.Message) != item.Hash || !scope.Has(entry.PubsubTopic, entry.Message.ContentTopic):
			w.forged++
			w.peer.Archive.Refused.note(w.peer.address, item.Hash, falseHash, client.ErrFalseHash)
		default:
			good = append(good, entry)
		}
	}
	if len(sent) > 0 {
		return nil, fmt.Errorf("%w, or one that was not asked for", client.ErrFalseHash)
	}
	return good, nil
}

// judge fails if the peer is mostly bad. It waits for a fair sample, which neither the oldest nor the newest messages are.
func (w *walk) judge(ctx context.Context, scope ranges.Scope) error {
	bad := w.forged + w.undelivered
	if bad < leastBad || bad <= w.copied || len(w.lacking) > 0 || w.within.From.Time > 0 {
		return nil
	}
	var held ranges.Sum
	all := ranges.Between(0, w.within.To.Time)
	err := w.peer.Catalog.Read(ctx, scope, all, func(view *ranges.View) (err error) {
		held, err = view.Sum(ctx, all)
		return err
	})
	switch {
	case err != nil || bad <= held.Count:
		return err
	case w.forged > w.undelivered:
		return fmt.Errorf("%w, %d times", client.ErrFalseHash, w.forged)
	}
	return fmt.Errorf("%w, %d of them", errUndelivered, w.undelivered)
}
