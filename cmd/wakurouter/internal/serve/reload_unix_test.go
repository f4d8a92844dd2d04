//go:build unix

package serve

import (
	"log/slog"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
)

func TestAReloadWaitsForNoPipe(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "token")
	must(t, syscall.Mkfifo(pipe, 0o600))
	p := newTestProcess(t, "")
	p.reloading.reread = func() (*Settings, error) { return Load([]string{"--http-token-file", pipe}, nil) }
	if _, _, err := p.replan(); err == nil || !strings.Contains(err.Error(), "http-token-file") {
		t.Errorf("got %v", err)
	}
}

// The node hangs up on a peer that is not named, for however short a time.
func TestAPeerWhoseAddressChangesStaysNamed(t *testing.T) {
	moved := strings.Replace(somePeer, "127.0.0.1", "127.0.0.2", 1)
	p := newTestProcess(t, "--store off --peer "+somePeer)
	p.reloading.level = new(slog.LevelVar)
	p.reloading.reread = func() (*Settings, error) {
		return Load([]string{"--store=off", "--peer", moved}, nil)
	}
	var named [][]string
	p.plan.node.Logger = slog.New(slog.NewTextHandler(onLine(func(line string) {
		if strings.Contains(line, "removed a relay peer") {
			named = append(named, p.node.NamedPeers())
		}
	}), nil))
	must(t, p.start(t.Context(), onReady(func() {})))
	defer func() { must(t, p.stop(t.Context())) }()
	p.reload()
	if want := [][]string{{moved}}; !reflect.DeepEqual(named, want) {
		t.Errorf("as its old address went, the named peers were %q", named)
	}
}

type onLine func(string)

func (f onLine) Write(p []byte) (int, error) {
	f(string(p))
	return len(p), nil
}
