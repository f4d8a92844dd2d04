// Package health gathers the warnings of all the parts of a node, so that the status, the log
// and a metric show the same.
package health

import (
	"cmp"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

// Source returns the present warnings of one part, at once.
type Source func() []*messages.Warning

// Board has the sources, and what they last said. Anyone may add a source or read, and only
// the watchman asks them. The zero value is ready.
type Board struct {
	mu       sync.Mutex
	sources  []Source
	warnings []*messages.Warning
}

// Watch adds a source for good.
func (b *Board) Watch(source Source) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sources = append(b.sources, source)
}

// Warnings returns them sorted by kind.
func (b *Board) Warnings() []*messages.Warning {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.warnings)
}

func (b *Board) allSources() []Source {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.sources
}

func (b *Board) post(warnings []*messages.Warning) {
	slices.SortStableFunc(warnings, func(a, b *messages.Warning) int { return cmp.Compare(a.GetKind(), b.GetKind()) })
	b.mu.Lock()
	defer b.mu.Unlock()
	b.warnings = warnings
}

// countKinds returns how many warnings there are of each kind.
func countKinds(warnings []*messages.Warning) map[string]int {
	counts := map[string]int{}
	for _, warning := range warnings {
		counts[warning.GetKind()]++
	}
	return counts
}
