package loadtest

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

const (
	redrawEvery = 100 * time.Millisecond
	logEvery    = 5 * time.Second
)

// progress is a bar on a terminal, and a line now and then anywhere else.
type progress struct {
	out      io.Writer
	terminal bool
	stage    string
	shown    time.Time
	bar      *progressbar.ProgressBar
}

func newProgress(out io.Writer) *progress {
	file, ok := out.(*os.File)
	return &progress{out: out, terminal: ok && term.IsTerminal(int(file.Fd()))}
}

// show takes a total of zero for a stage whose length is unknown.
func (p *progress) show(stage string, done, total int64, status string) {
	every := logEvery
	if p.terminal {
		every = redrawEvery
	}
	if stage != p.stage {
		p.clear()
	} else if time.Since(p.shown) < every {
		return
	}
	p.stage, p.shown = stage, time.Now()
	if total > 0 {
		stage = fmt.Sprintf("%s %d/%d", stage, done, total)
	}
	line := strings.TrimSuffix(stage+": "+status, ": ")
	if !p.terminal {
		fmt.Fprintln(p.out, line)
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(total+1, progressbar.OptionSetWriter(p.out), // one more, so that it never ends by itself
			progressbar.OptionSetWidth(15), progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false),
			progressbar.OptionShowDescriptionAtLineEnd())
	}
	p.bar.Describe(line)
	_ = p.bar.Set64(min(done, total)) // progress is not worth failing for
}

// note prints a line that stays.
func (p *progress) note(line string) {
	p.clear()
	p.stage = ""
	fmt.Fprintln(p.out, line)
}

func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
		p.bar = nil
	}
}
