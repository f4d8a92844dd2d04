package catchup

import (
	"fmt"

	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// fewestLies is how many false hashes it takes to abandon a source, once it has listed everything.
	fewestLies = 10
	// maxFalseRun is how many it takes before then. An old archive may begin with a run of them.
	maxFalseRun = 10_000
	// maxBarrenPages bounds a run of pages with no message that is real and in the range.
	maxBarrenPages = 20
)

// honesty counts the rows that a source has listed, held here or not. An invalid
// message is no lie, since any publisher can send one.
type honesty struct {
	Rows int64 `json:"rows,omitempty"`
	Lies int64 `json:"false_hashes,omitempty"`
}

func (h harvest) honesty() honesty {
	counted := honesty{Rows: int64(len(h.rows))}
	for _, row := range h.rows {
		if row.flaw == falseHash {
			counted.Lies++
		}
	}
	return counted
}

func (h honesty) plus(more honesty) honesty { return honesty{h.Rows + more.Rows, h.Lies + more.Lies} }

// verdict returns client.ErrFalseHash if most of the rows, and at least so many, have a false hash.
func (h honesty) verdict(atLeast int64) error {
	if h.Lies < atLeast || 2*h.Lies <= h.Rows {
		return nil
	}
	return fmt.Errorf("%w: %d of the %d that it lists", client.ErrFalseHash, h.Lies, h.Rows)
}

// barrenRun counts the pages in a row that brought nothing.
type barrenRun int

func (b *barrenRun) add(fruitful bool) error {
	if *b++; fruitful {
		*b = 0
	}
	if *b >= maxBarrenPages {
		return fmt.Errorf("%w: %d in a row had no message that was asked for", client.ErrEndlessHistory, *b)
	}
	return nil
}
