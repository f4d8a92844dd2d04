package loadtest

import (
	"slices"
	"sort"
)

// span is the numbers from one up to, and without, another.
type span struct{ from, to uint64 }

func (s span) size() uint64 { return s.to - s.from }

// spans is a set of numbers, as sorted spans that do not touch. Its size follows
// the gaps and not the members, so exact counts cost a long run no memory.
type spans []span

// add reports whether n is new.
func (s *spans) add(n uint64) bool {
	all := *s
	i := sort.Search(len(all), func(i int) bool { return all[i].to >= n })
	switch {
	case i == len(all) || n+1 < all[i].from:
		*s = slices.Insert(all, i, span{n, n + 1})
	case n+1 == all[i].from:
		all[i].from = n
	case n < all[i].to:
		return false
	case i+1 < len(all) && n+1 == all[i+1].from:
		all[i].to = all[i+1].to
		*s = slices.Delete(all, i+1, i+2)
	default:
		all[i].to++
	}
	return true
}

// remove reports whether n was a member.
func (s *spans) remove(n uint64) bool {
	all := *s
	i := sort.Search(len(all), func(i int) bool { return all[i].to > n })
	if i == len(all) || n < all[i].from {
		return false
	}
	left := slices.DeleteFunc(spans{{all[i].from, n}, {n + 1, all[i].to}}, func(one span) bool { return one.size() == 0 })
	*s = slices.Replace(all, i, i+1, left...)
	return true
}

// clip returns the members that are within bounds.
func (s spans) clip(bounds span) spans {
	var clipped spans
	first := sort.Search(len(s), func(i int) bool { return s[i].to > bounds.from })
	for _, one := range s[first:] {
		one = span{max(one.from, bounds.from), min(one.to, bounds.to)}
		if one.from >= one.to {
			break
		}
		clipped = append(clipped, one)
	}
	return clipped
}

func (s spans) size() (n uint64) {
	for _, one := range s {
		n += one.size()
	}
	return n
}

// common returns the members that are also in other.
func (s spans) common(other spans) (both spans) {
	for _, one := range s {
		both = append(both, other.clip(one)...)
	}
	return both
}

// shared counts the members that are also in other.
func (s spans) shared(other spans) uint64 { return s.common(other).size() }
