package storesync

import (
	"context"

	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// maxClaims and maxItems keep an answer within a frame. What does not fit is left to the next round.
const maxClaims, maxItems = 1 << 15, 200_000

// differences is what one frame of the other side's shows, and the answer to it.
type differences struct {
	view *ranges.View
	// room is for how many more that are owed.
	room          int
	owed, lacking []ranges.Item
	claims        []claim
	listed        int
}

// compare answers a claim, as far as it is in the range that the archive keeps.
func (d *differences) compare(ctx context.Context, theirs claim, kept ranges.Range) error {
	if kept.IsEmpty() || len(d.claims) >= maxClaims || d.listed >= maxItems {
		return nil
	}
	ours, err := d.view.Sum(ctx, kept)
	switch {
	case err != nil:
		return err
	case theirs.kind == fingerprint && kept != theirs.Range:
		d.claims = append(d.claims, claim{Range: kept, kind: fingerprint, fingerprint: ours.Fingerprint})
		return nil
	case theirs.kind == fingerprint && ours.Fingerprint == theirs.fingerprint:
		return nil
	case theirs.kind == fingerprint && ours.Count > listedUpTo, !theirs.reconciled && ours.Count > answeredUpTo:
		if done, err := d.split(ctx, kept); done || err != nil {
			return err
		}
	}
	items, err := d.view.Items(ctx, kept, maxDifferences)
	if theirs.kind == itemSet {
		owed := ranges.Lacking(theirs.items, items)
		owed = owed[:min(len(owed), d.room-len(d.owed))]
		d.owed = append(d.owed, owed...)
		for _, item := range ranges.Lacking(items, theirs.items) {
			if kept.Has(item) {
				d.lacking = append(d.lacking, item)
			}
		}
	}
	if !theirs.reconciled {
		d.claims = append(d.claims, claim{Range: kept, kind: itemSet, items: items, reconciled: theirs.kind == itemSet})
		d.listed += len(items)
	}
	return err
}

// split reports false for a range of one timestamp, which not every format can cut.
func (d *differences) split(ctx context.Context, r ranges.Range) (done bool, err error) {
	parts, err := d.view.Split(ctx, r, fanOut, true)
	if err != nil || len(parts) < 2 {
		return false, err
	}
	for _, part := range parts {
		sum, err := d.view.Sum(ctx, part)
		if err != nil {
			return false, err
		}
		d.claims = append(d.claims, claim{Range: part, kind: fingerprint, fingerprint: sum.Fingerprint})
	}
	return true, nil
}
