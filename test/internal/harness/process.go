// Package harness runs real nodes for the black-box tests: as processes of the
// built program, or inside the test.
package harness

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

var built struct {
	once sync.Once
	dir  string
	err  error
}

// Main runs a package's tests, and then removes the program that they built.
func Main(m *testing.M) {
	m.Run()
	if built.dir != "" {
		_ = os.RemoveAll(built.dir)
	}
}

// BinaryVariable passes the program on to a test that runs itself again.
const BinaryVariable = "TEST_BINARY"

// Binary returns the path of the program, which it builds once.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv(BinaryVariable); path != "" {
		return path
	}
	built.once.Do(func() {
		if built.dir, built.err = os.MkdirTemp("", "wakurouter-test-"); built.err != nil {
			return
		}
		build := exec.Command("go", "build", "-o", built.dir, "github.com/wakurouter/wakurouter/cmd/wakurouter")
		if output, err := build.CombinedOutput(); err != nil {
			built.err = fmt.Errorf("%w\n%s", err, output)
		}
	})
	if built.err != nil {
		t.Fatalf("build the program: %v", built.err)
	}
	return filepath.Join(built.dir, "wakurouter")
}

// Process is a run of the program. It is killed when the test ends.
type Process struct {
	cmd            *exec.Cmd
	stdout, stderr lockedBuffer
	exited         chan struct{}
}

// Run starts the program in a directory of its own.
func Run(t testing.TB, args ...string) *Process {
	t.Helper()
	p := &Process{cmd: exec.Command(Binary(t), args...), exited: make(chan struct{})}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = t.TempDir(), &p.stdout, &p.stderr
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.cmd.Wait() // Wait reports it
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			t.Logf("stderr of %v:\n%s", args, p.Stderr())
		}
	})
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stdout returns all that has been printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns all that has been logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Wait returns the exit code.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	Receive(t, p.exited, "the program to exit")
	return p.cmd.ProcessState.ExitCode()
}

// Terminate sends SIGTERM and returns the exit code.
func (p *Process) Terminate(t testing.TB) int {
	t.Helper()
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		t.Fatal(err)
	}
	return p.Wait(t)
}

// Hangup sends SIGHUP.
func (p *Process) Hangup(t testing.TB) {
	t.Helper()
	if err := p.cmd.Process.Signal(syscall.SIGHUP); err != nil && !errors.Is(err, os.ErrProcessDone) {
		t.Fatal(err)
	}
}

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// Served is a process that runs serve.
type Served struct {
	*Process
	DataDir string
	// The first address of each kind that it printed.
	TCP, WS, HTTP, Enode string
}

// Serve starts a node and waits until it is ready. Unless the flags say otherwise
// it has a new data directory, and free loopback ports for TCP, WebSocket and HTTP.
func Serve(t testing.TB, flags ...string) *Served {
	t.Helper()
	args := append([]string{"serve"}, flags...)
	if !slices.Contains(flags, "--listen") {
		for _, address := range ownAddresses(t) {
			args = append(args, "--listen", address)
		}
	}
	if !slices.Contains(flags, "--http") {
		args = append(args, "--http", "127.0.0.1:0")
	}
	if !slices.Contains(flags, "--data-dir") {
		args = append(args, "--data-dir", t.TempDir())
	}
	s := &Served{Process: Run(t, args...), DataDir: args[slices.Index(args, "--data-dir")+1]}
	Eventually(t, "the node to print its addresses", func() bool {
		select {
		case <-s.exited:
			t.Fatalf("serve exited: %s", s.Stderr())
		default:
		}
		return strings.HasSuffix(s.Stdout(), "\n") // it prints them in one write
	})
	for _, line := range slices.Backward(strings.Fields(s.Stdout())) {
		switch {
		case strings.HasPrefix(line, "http"):
			s.HTTP = line
		case strings.HasPrefix(line, "enode"):
			s.Enode = line
		case strings.Contains(line, "/ws/") || strings.Contains(line, "/wss/"):
			s.WS = line
		default:
			s.TCP = line
		}
	}
	return s
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
