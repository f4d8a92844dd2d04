package backfill

import (
	"fmt"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/wakurouter/wakurouter/supervisor"
)

const (
	barSteps    = 1000
	redrawEvery = 100 * time.Millisecond
	lineEvery   = 10 * time.Second
)

// meter shows progress: as a bar on a terminal, and in a log as a line now and then.
type meter struct {
	out     *os.File
	bar     *progressbar.ProgressBar
	shownAt time.Time
}

func newMeter(out *os.File) *meter {
	if !term.IsTerminal(int(out.Fd())) {
		return &meter{out: out, shownAt: time.Now()}
	}
	return &meter{out: out, bar: progressbar.NewOptions(barSteps,
		progressbar.OptionSetWriter(out), progressbar.OptionSetWidth(20), progressbar.OptionSetRenderBlankState(true))}
}

func (m *meter) show(p supervisor.BackfillProgress) {
	every := lineEvery
	if m.bar != nil {
		every = redrawEvery
	}
	if time.Since(m.shownAt) < every {
		return
	}
	m.shownAt = time.Now()
	counts := fmt.Sprintf("%s copied, %s present", humanize.Comma(p.Copied), humanize.Comma(p.Present))
	if m.bar == nil {
		fmt.Fprintf(m.out, "%.0f%%: %s\n", 100*p.Fraction, counts)
		return
	}
	m.bar.Describe(counts)
	_ = m.bar.Set(min(int(p.Fraction*barSteps), barSteps-1)) // a full bar draws no more
}

func (m *meter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}
