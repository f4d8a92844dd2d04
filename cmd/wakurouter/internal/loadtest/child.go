package loadtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	childStartTimeout = time.Minute
	childStopTimeout  = 15 * time.Second
)

// child is a node that runs as a process of this same program.
type child struct {
	target
	args           []string
	transport      string
	process        *exec.Cmd
	stdout, stderr *tail
	exited         chan struct{}
	tempDir        string
}

func startChild(ctx context.Context, plan plan, extra []string) (*child, error) {
	tempDir, err := os.MkdirTemp("", "wakurouter-loadtest-")
	if err != nil {
		return nil, err
	}
	c := &child{tempDir: tempDir, args: serveArgs(plan, tempDir, extra), transport: plan.Transport}
	c.dataDir, _ = flagValue(c.args, "--data-dir")
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.stop())
	}
	return c, nil
}

func (c *child) start(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	process, exited := exec.Command(program, c.args...), make(chan struct{})
	// Settings meant for a real node must not give this one its store or its peers.
	process.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "WAKUROUTER_") })
	c.stdout, c.stderr = &tail{}, &tail{}
	process.Stdout, process.Stderr, process.SysProcAttr = c.stdout, c.stderr, childAttributes()
	if err := process.Start(); err != nil {
		return err
	}
	c.process, c.exited = process, exited
	go func() {
		_ = process.Wait() // end reports it
		close(exited)
	}()
	if err := c.awaitAddresses(ctx); err != nil {
		return err
	}
	if _, err := processUsage(process.Process.Pid); err == nil {
		c.pid = process.Process.Pid
	}
	return nil
}

// restart ends the node with a signal, and starts it again with the same directory and address.
func (c *child) restart(ctx context.Context, signal os.Signal) error {
	address, process := c.address, c.process
	if err := c.end(signal); err != nil {
		return err
	}
	c.spentCPU += (process.ProcessState.UserTime() + process.ProcessState.SystemTime()).Seconds()
	c.args = withPortOf(address, c.args)
	if err := c.start(ctx); err != nil {
		return err
	}
	if c.address != address {
		return fmt.Errorf("it has moved from %s to %s", address, c.address)
	}
	return nil
}

var tcpPort = regexp.MustCompile(`/tcp/\d+`)

// withPortOf gives the first flag that listens as the address does the port that the address has.
func withPortOf(address string, args []string) []string {
	args = slices.Clone(args)
	for i, arg := range args {
		listens := strings.HasPrefix(arg, "--listen=") || i > 0 && args[i-1] == "--listen"
		if listens && transportOf(arg) == transportOf(address) {
			args[i] = tcpPort.ReplaceAllString(arg, tcpPort.FindString(address))
			break
		}
	}
	return args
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
func (c *child) awaitAddresses(ctx context.Context) error {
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
		} else if strings.HasPrefix(line, "/") && transportOf(line) == c.transport {
			c.address = line
		}
	}
	if c.address == "" {
		return fmt.Errorf("the node listens on no %s address: see --transport", c.transport)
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

// stop ends the node and removes its directory.
func (c *child) stop() error { return errors.Join(c.end(os.Interrupt), os.RemoveAll(c.tempDir)) }

// end fails unless the node was running and, if the signal lets it, stops cleanly.
func (c *child) end(signal os.Signal) (err error) {
	if c.process == nil {
		return nil
	}
	defer func() { c.process = nil }()
	endedItself := c.hasExited()
	refused := c.process.Process.Signal(signal)
	killed := signal == os.Kill || refused != nil && !errors.Is(refused, os.ErrProcessDone) // Windows has no other signal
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
	return err
}
