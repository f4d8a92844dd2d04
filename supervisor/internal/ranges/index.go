package ranges

import (
	"context"
	"math/bits"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// maxLeaf is the most items under one sum. An index takes about 250 kB for a million.
	maxLeaf = 512
	// A stale leaf of more than wideLeaf nanoseconds is read only as far as it is asked about.
	wideLeaf = 1 << 40
)

// index is the sums of one scope. The holder of its turn has all of it but news.
type index struct {
	store store.Backend
	scope Scope
	turn  chan struct{}
	// news is guarded by the catalog's lock.
	news news

	// leaves cover all times, in order. Each ends where the next begins.
	leaves []leaf
	// oldest is the first item at the last read.
	oldest Item
	others othersWatch
}

type leaf struct {
	from Item
	Sum
	// stale means that the sum is not known.
	stale bool
}

func newIndex(backend store.Backend, scope Scope) *index {
	return &index{
		store: backend, scope: scope, turn: make(chan struct{}, 1), news: noNews(),
		leaves: []leaf{{stale: true}}, others: othersWatch{readAt: time.Now(), checkedAt: time.Now()},
	}
}

func (x *index) rangeOf(i int) Range {
	if i+1 < len(x.leaves) {
		return Range{x.leaves[i].from, x.leaves[i+1].from}
	}
	return Range{x.leaves[i].from, everything().To}
}

// touching returns the leaves that a range reaches into, from first to just before end.
func (x *index) touching(r Range) (first, end int) {
	place := func(item Item) (int, bool) {
		return slices.BinarySearchFunc(x.leaves, item, func(l leaf, item Item) int { return l.from.Compare(item) })
	}
	first, exact := place(r.From)
	if !exact {
		first = max(first-1, 0)
	}
	if r.IsEmpty() {
		return first, first
	}
	end, _ = place(r.To)
	return first, end
}

// refresh reads the stale leaves in a range.
func (x *index) refresh(ctx context.Context, r Range) (err error) {
	x.cutAround(r.From)
	x.cutAround(r.To)
	first, end := x.touching(r)
	if !slices.ContainsFunc(x.leaves[first:end], func(l leaf) bool { return l.stale }) {
		return nil
	}
	b := builder{leaves: append(make([]leaf, 0, len(x.leaves)+1), x.leaves[:first]...)}
	for i := first; i < end; i++ {
		if !x.leaves[i].stale || err != nil {
			b.leaves, b.reader = append(b.leaves, x.leaves[i]), nil
			continue
		}
		if b.reader == nil { // one serves a whole run of stale leaves
			last := i
			for last+1 < end && x.leaves[last+1].stale {
				last++
			}
			b.reader = newReader(x.store, x.scope, Range{x.leaves[i].from, x.rangeOf(last).To}, firstPage)
		}
		err = b.build(ctx, x.rangeOf(i))
	}
	x.leaves = append(b.leaves, x.leaves[end:]...)
	return err
}

// cutAround narrows the stale leaf that a place is in.
func (x *index) cutAround(place Item) {
	for {
		i, _ := x.touching(Range{From: place})
		r := x.rangeOf(i)
		if !x.leaves[i].stale || r.To.Time-r.From.Time <= wideLeaf || place == r.From || !r.Has(place) {
			return
		}
		x.leaves = slices.Insert(x.leaves, i+1, leaf{from: At(roundest(r.From.Time, r.To.Time)), stale: true})
	}
}

// builder cuts what its reader finds into leaves.
type builder struct {
	*reader
	leaves []leaf
}

// build adds leaves for a whole range. After an error the rest of it is one stale leaf.
func (b *builder) build(ctx context.Context, r Range) error {
	for ends := []Item{r.To}; len(ends) > 0; {
		end := ends[len(ends)-1]
		items, err := b.peek(ctx, maxLeaf+1, end)
		switch {
		case err != nil:
			b.leaves = append(b.leaves, leaf{from: r.From, stale: true})
			return err
		case len(items) <= maxLeaf:
			b.add(leaf{from: r.From, Sum: sumOf(items)})
			b.skip(len(items))
			r.From, ends = end, ends[:len(ends)-1]
		case end.Time-r.From.Time > 1:
			ends = append(ends, At(roundest(r.From.Time, end.Time)))
		default: // many of one time
			ends = append(ends, items[maxLeaf])
		}
	}
	return nil
}

// add joins empty leaves, so that those which retention leaves behind do not pile up.
func (b *builder) add(l leaf) {
	if last := len(b.leaves) - 1; last < 0 || l.Count > 0 || b.leaves[last].Count > 0 || b.leaves[last].stale {
		b.leaves = append(b.leaves, l)
	}
}

// roundest returns the number with most trailing zeros that is over low and under high. Archives that
// hold much the same are so cut at the same places, and can sum each other's ranges without reading.
func roundest(low, high int64) int64 {
	shift := bits.Len64(uint64(low^(high-1))) - 1
	return (high - 1) >> shift << shift
}
