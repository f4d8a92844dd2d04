package serve

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asynkron/protoactor-go/actor"
)

func newTestProcess(t *testing.T, flags string) *process {
	t.Helper()
	in := input{flags: "--listen /ip4/127.0.0.1/tcp/0 --http 127.0.0.1:0 --data-dir " + t.TempDir() + " " + flags}
	return &process{settings: in.settings(t), plan: in.plan(t), log: slog.New(slog.DiscardHandler), metrics: processMetrics()}
}

// onReady is a stdout that acts when the addresses are printed.
type onReady func()

func (f onReady) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestANodeThatStopsByItselfFailsTheCommand(t *testing.T) {
	p := newTestProcess(t, "")
	root := actor.NewActorSystem().Root
	p.plan.node.Parent = root
	err := p.run(t.Context(), onReady(func() {
		node := p.node.PID()
		root.Stop(actor.NewPID(node.Address, strings.Split(node.Id, "/")[0]))
	}))
	if err == nil || !strings.Contains(err.Error(), "could not recover") || strings.Contains(err.Error(), "%!") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(filepath.Join(p.plan.node.DataDir, addressesFile)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the addresses outlived the node: %v", err)
	}
}

func TestASignalDuringTheStartIsNoFailure(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	must(t, newTestProcess(t, "").run(ctx, onReady(func() { t.Error("it went on to serve") })))
}

func TestAStopThatHangsIsGivenUp(t *testing.T) {
	p := newTestProcess(t, "--shutdown-timeout 1ms")
	p.onStop(func(context.Context) error {
		<-t.Context().Done()
		return nil
	})
	if err := p.stop(t.Context()); err == nil || !strings.Contains(err.Error(), "shutdown-timeout") {
		t.Errorf("got %v", err)
	}
}
