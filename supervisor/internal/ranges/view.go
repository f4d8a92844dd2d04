package ranges

import (
	"context"
	"errors"
	"slices"
)

const (
	// maxLoaded bounds the leaves whose items a view keeps at hand.
	maxLoaded = 64
	// A leaf that has grown to outgrown items unnoticed is cut anew before it is used.
	outgrown = 64 * maxLeaf
)

var errOutOfDate = errors.New("the archive has changed")

// View answers for ranges within the one that it was made for, during one Catalog.Read.
type View struct {
	*index
	loaded map[int][]Item
}

// Held returns the part of a range from the oldest item on.
func (v *View) Held(r Range) Range { return r.Within(Range{v.oldest, everything().To}) }

// Sum reads only the leaves that the range cuts through.
func (v *View) Sum(ctx context.Context, r Range) (sum Sum, err error) {
	first, end := v.touching(r)
	for i := first; i < end; i++ {
		if r.Covers(v.rangeOf(i)) {
			sum.add(v.leaves[i].Sum)
			continue
		}
		items, err := v.load(ctx, i, r)
		if err != nil {
			return Sum{}, err
		}
		sum.add(sumOf(items))
	}
	return sum, nil
}

// Items returns the first items of a range, at most so many.
func (v *View) Items(ctx context.Context, r Range, most int) (items []Item, err error) {
	first, end := v.touching(r)
	for i := first; i < end && len(items) < most; i++ {
		if v.leaves[i].Count == 0 && r.Covers(v.rangeOf(i)) {
			continue
		}
		own, err := v.load(ctx, i, r)
		if err != nil {
			return nil, err
		}
		items = append(items, own...)
	}
	return items[:min(len(items), most)], nil
}

// Split cuts a range into at most so many parts, of about as many items each. With byTime it cuts only
// between timestamps, and so may return the range whole.
func (v *View) Split(ctx context.Context, r Range, parts int, byTime bool) ([]Range, error) {
	places, err := v.places(ctx, r)
	if err != nil {
		return nil, err
	}
	var total, before int64
	for _, p := range places {
		total += p.Count
	}
	var split []Range
	for _, p := range places {
		cut := p.from
		if byTime {
			cut = At(cut.Time)
		}
		// The cut comes before what would overfill a part, so that even the last place can be cut off.
		if overfills := (before+p.Count)*int64(parts) > total*int64(len(split)+1); overfills && before > 0 && p.Count > 0 && r.From.Before(cut) {
			split, r.From = append(split, Range{r.From, cut}), cut
		}
		before += p.Count
	}
	return append(split, r), nil
}

// places returns where a range can be cut, each with the count up to the next. Those are the ends of leaves
// if it spans enough for that to be worth it, since the other side can sum those without reading.
func (v *View) places(ctx context.Context, r Range) (places []leaf, err error) {
	first, end := v.touching(r)
	filled := 0
	for _, l := range v.leaves[first:end] {
		if l.Count > 0 {
			filled++
		}
	}
	if filled > 3 {
		return v.leaves[first:end], nil
	}
	items, err := v.Items(ctx, r, 3*outgrown)
	for i, item := range items {
		if i == 0 || items[i-1].Time != item.Time {
			item = At(item.Time)
		}
		places = append(places, leaf{from: item, Sum: Sum{Count: 1}})
	}
	return places, err
}

// load returns the items of a leaf that are in a range. What it reads corrects the leaf's sum.
func (v *View) load(ctx context.Context, i int, r Range) ([]Item, error) {
	items, atHand := v.loaded[i]
	if !atHand {
		whole := v.rangeOf(i)
		var err error
		if items, err = newReader(v.store, v.scope, whole, maxLeaf+1).peek(ctx, outgrown, whole.To); err != nil {
			return nil, err
		}
		l := &v.leaves[i]
		if l.Sum, l.stale = sumOf(items), l.stale || len(items) > maxLeaf; len(items) == outgrown {
			return nil, errOutOfDate
		}
		if len(v.loaded) == maxLoaded {
			clear(v.loaded)
		}
		v.loaded[i] = items
	}
	first, _ := slices.BinarySearchFunc(items, r.From, Item.Compare)
	end, _ := slices.BinarySearchFunc(items, r.To, Item.Compare)
	return items[first:max(first, end)], nil
}
