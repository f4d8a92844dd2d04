package operating

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// wantExit runs a command to its end.
func wantExit(t *testing.T, status int, args ...string) *harness.Process {
	t.Helper()
	p := harness.Run(t, args...)
	if got := p.Wait(t); got != status {
		t.Fatalf("%q: exit status %d, want %d", args, got, status)
	}
	return p
}

func TestVersionIsACommandAndAFlag(t *testing.T) {
	t.Parallel()
	command, flag := wantExit(t, 0, "version").Stdout(), wantExit(t, 0, "--version").Stdout()
	if wantIn(t, command, "wakurouter "); command != flag {
		t.Errorf("%q is not %q", command, flag)
	}
}

func TestHealthSucceedsOnlyWhileTheNodeIsReady(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	config := writeFile(t, "node.toml", "data-dir = '"+dir+"'\nhttp-token = '"+token+"'")
	health := []string{"health", "--timeout", "1m", "--config", config}
	wantOneLine(t, wantExit(t, 1, health...).Stderr(), "no node is ready on "+dir)
	node := harness.Serve(t, "--config", config, "--data-dir", dir)
	wantIn(t, wantExit(t, 0, health...).Stdout(), "ready\n")
	node.Terminate(t)
	wantExit(t, 1, health...)

	silent := harness.Serve(t, "--http", "off", "--store", "off")
	wantOneLine(t, wantExit(t, 1, "health", "--data-dir", silent.DataDir).Stderr(), "http is off")
}

func TestHealthSaysWhatItGotInstead(t *testing.T) {
	t.Parallel()
	for body, want := range map[string]string{
		`{"nodeHealth": "INITIALIZING"}`:                          "not ready: INITIALIZING",
		`{"nodeHealth": "NOT_READY", "problem": "full\u001b[2J"}`: `not ready: full\x1b`,
		`<html>`: "not as a node does",
		"":       "deadline exceeded",
	} {
		server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if body == "" {
				<-r.Context().Done()
			}
			_, _ = w.Write([]byte(body))
		}))
		defer server.Close()
		timeout := "1m"
		if body == "" {
			timeout = "200ms"
		}
		wantOneLine(t, wantExit(t, 1, "health", "--http-tls", "--http", server.Listener.Addr().String(), "--timeout", timeout).Stderr(), want)
	}
}
