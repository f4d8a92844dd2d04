package loadtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	childStartTimeout = time.Minute
	childStopTimeout  = 15 * time.Second
	outputKept        = 8 << 10
)

// child is a node that runs as a process of this same program.
type child struct {
	target
	process        *exec.Cmd
	stdout, stderr tail
	exited         chan struct{}
	tempDir        string
}

func startChild(ctx context.Context, plan plan, extra []string) (*child, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	c := &child{exited: make(chan struct{})}
	if c.tempDir, err = os.MkdirTemp("", "wakurouter-loadtest-"); err != nil {
		return nil, err
	}
	args := serveArgs(plan, c.tempDir, extra)
	c.dataDir, _ = flagValue(args, "--data-dir")
	c.process = exec.Command(program, args...)
	// Settings meant for a real node must not give this one its store or its peers.
	c.process.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "WAKUROUTER_") })
	c.process.Stdout, c.process.Stderr, c.process.SysProcAttr = &c.stdout, &c.stderr, childAttributes()
	if err := c.process.Start(); err != nil {
		return nil, errors.Join(err, os.RemoveAll(c.tempDir))
	}
	go func() {
		_ = c.process.Wait() // stop reports it
		close(c.exited)
	}()
	if err := c.awaitAddresses(ctx, plan.Transport); err != nil {
		return nil, errors.Join(err, c.stop())
	}
	if _, err := processUsage(c.process.Process.Pid); err == nil {
		c.pid = c.process.Process.Pid
	}
	return c, nil
}

// serveArgs lets an extra flag replace the default of the same name.
func serveArgs(plan plan, dataDir string, extra []string) []string {
	listen := "/ip4/127.0.0.1/tcp/0"
	if plan.Transport == "ws" {
		listen += "/ws"
	}
	args := []string{"serve"}
	defaults := [][]string{{"--listen", listen}, {"--data-dir", dataDir}, {"--http", "off"}, {"--rate-limit", "off"}}
	if size := plan.Payload + besidePayload; size > messages.MaxMessageSize {
		defaults = append(defaults, []string{"--max-message-size", strconv.Itoa(size)})
	}
	for _, flag := range defaults {
		if _, given := flagValue(extra, flag[0]); !given {
			args = append(args, flag...)
		}
	}
	return append(args, extra...)
}

func flagValue(args []string, name string) (string, bool) {
	for i, arg := range args {
		if value, ok := strings.CutPrefix(arg, name+"="); ok {
			return value, true
		}
		if arg == name && i+1 < len(args) {
			return args[i+1], true
		}
	}
	return "", false
}

// awaitAddresses relies on serve printing all its addresses in one write.
func (c *child) awaitAddresses(ctx context.Context, transport string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, childStartTimeout, fmt.Errorf("no address within %v", childStartTimeout))
	defer cancel()
	for !strings.HasSuffix(c.stdout.String(), "\n") {
		if c.hasExited() {
			return errors.New("the node did not start")
		}
		if !sleep(ctx, 10*time.Millisecond) {
			return fmt.Errorf("starting the node: %w", context.Cause(ctx))
		}
	}
	for _, line := range slices.Backward(strings.Fields(c.stdout.String())) {
		if strings.HasPrefix(line, "http") {
			c.metrics = metricsURL(line)
		} else if strings.HasPrefix(line, "/") && transportOf(line) == transport {
			c.address = line
		}
	}
	if c.address == "" {
		return fmt.Errorf("the node listens on no %s address: see --transport", transport)
	}
	return nil
}

func (c *child) hasExited() bool {
	select {
	case <-c.exited:
		return true
	default:
		return false
	}
}

// stop ends the node and removes its directory. It fails unless the node was
// running, and stops cleanly.
func (c *child) stop() (err error) {
	endedItself := c.hasExited()
	interrupted := c.process.Process.Signal(os.Interrupt)
	killed := interrupted != nil && !errors.Is(interrupted, os.ErrProcessDone) // Windows has no interrupt
	if killed {
		_ = c.process.Process.Kill()
	}
	select {
	case <-c.exited:
		if state := c.process.ProcessState; endedItself || !killed && !state.Success() {
			err = errors.New(strings.TrimSuffix(fmt.Sprintf("the node ended with %v: %s", state, c.stderr.lastWords()), ": "))
		}
	case <-time.After(childStopTimeout):
		_ = c.process.Process.Kill()
		<-c.exited
		err = fmt.Errorf("the node did not stop within %v, and was killed", childStopTimeout)
	}
	return errors.Join(err, os.RemoveAll(c.tempDir))
}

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
