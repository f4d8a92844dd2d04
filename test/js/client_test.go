// Package js_test runs unmodified js-waku clients against the real binary.
package js_test

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const nodeBinary = "node_modules/node/bin/node"

func TestMain(m *testing.M) { harness.Main(m) }

// command and reply are those of driver.ts.
type command struct {
	Op       string   `json:"op"`
	Topic    string   `json:"topic,omitempty"`
	Labels   []string `json:"labels,omitempty"`
	TimeMs   int64    `json:"timeMs,omitempty"`
	StepMs   int64    `json:"stepMs,omitempty"`
	Size     int      `json:"size,omitempty"`
	Count    int      `json:"count,omitempty"`
	Forward  bool     `json:"forward"`
	PageSize int      `json:"pageSize,omitempty"`
	StartMs  int64    `json:"startMs,omitempty"`
	EndMs    int64    `json:"endMs,omitempty"`
	After    string   `json:"after,omitempty"`

	// Since1970 is a StartMs of zero, which would be left out.
	Since1970 bool `json:"since1970,omitempty"`
}

type reply struct {
	Values []string `json:"values"`
	Error  string   `json:"error"`
}

// client is a Node process with one js-waku node in it.
type client struct {
	process  *os.Process
	commands *json.Encoder
	replies  *json.Decoder
}

// requirePackages skips the test unless the client in dir is installed.
func requirePackages(t *testing.T, dir string) {
	t.Helper()
	for _, path := range []string{nodeBinary, filepath.Join(dir, "node_modules")} {
		if _, err := os.Stat(path); err != nil {
			harness.Missing(t, "js-waku is not installed: run test/js/install, which needs npm")
		}
	}
}

// startClient runs dir/client.ts until the test ends.
func startClient(t *testing.T, dir string, args ...string) *client {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), nodeBinary, append([]string{filepath.Join(dir, "client.ts")}, args...)...)
	cmd.Stderr = t.Output()
	var stdout io.Reader
	stdin, err := cmd.StdinPipe()
	if err == nil {
		stdout, err = cmd.StdoutPipe()
	}
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	return &client{cmd.Process, json.NewEncoder(stdin), json.NewDecoder(stdout)}
}

func (c *client) try(t *testing.T, cmd command) (r reply) {
	t.Helper()
	defer time.AfterFunc(2*harness.Patience, func() { _ = c.process.Kill() }).Stop()
	err := c.commands.Encode(cmd)
	if err == nil {
		err = c.replies.Decode(&r)
	}
	if err != nil {
		t.Fatalf("%s: the client ended or hung: %v", cmd.Op, err)
	}
	return r
}

func (c *client) do(t *testing.T, cmd command) []string {
	t.Helper()
	r := c.try(t, cmd)
	if r.Error != "" {
		t.Fatalf("%s: %s", cmd.Op, r.Error)
	}
	return r.Values
}
