package loadtest

import (
	"strings"
	"sync"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
)

const outputKept = 8 << 10

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex
	kept []byte
	// crash is the line with which Go began a crash report. The stacks that follow
	// would push it out.
	crash string
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kept = append(t.kept, p...)
	for line := range strings.Lines(string(t.kept)) {
		if strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") {
			t.crash = line
		}
	}
	t.kept = t.kept[max(0, len(t.kept)-outputKept):]
	return len(p), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.kept)
}

func (t *tail) lastWords() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	words := strings.TrimSpace(t.crash)
	if words == "" {
		words = strings.TrimSpace(string(t.kept))
		words = words[strings.LastIndexByte(words, '\n')+1:]
	}
	return printable.Line(words)
}
