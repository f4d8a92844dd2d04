package light_test

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// command is one run of the program, to its end.
type command struct {
	stdin string
	env   []string
	dir   string
}

func (c command) run(t *testing.T, args ...string) (stdout, stderr string, code int) {
	t.Helper()
	binary := harness.Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(c.stdin), &out, &errOut
	if cmd.Env, cmd.Dir = append([]string{"TZ=UTC"}, c.env...), c.dir; c.dir == "" {
		cmd.Dir = t.TempDir()
	}
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%v did not run to its end: %v", args, err)
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

func (c command) succeeds(t *testing.T, args ...string) string {
	t.Helper()
	stdout, stderr, code := c.run(t, args...)
	if code != 0 {
		t.Fatalf("%v exited with %d: %s", args, code, stderr)
	}
	return stdout
}

func (c command) fails(t *testing.T, cause string, args ...string) string {
	t.Helper()
	stdout, stderr, code := c.run(t, args...)
	lines := strings.Split(strings.TrimSpace(stderr), "\n")
	if code == 0 || !strings.Contains(lines[len(lines)-1], cause) {
		t.Errorf("%v exited with %d and %q, want a failure that says %q", args, code, stderr, cause)
	}
	return stdout
}

var plain command

// subscribe starts the command and waits until its subscription is in force.
func subscribe(t *testing.T, args ...string) *harness.Process {
	t.Helper()
	p := harness.Run(t, append([]string{"subscribe"}, args...)...)
	harness.Eventually(t, "the subscription", func() bool { return strings.Contains(p.Stderr(), "msg=subscribed") })
	return p
}

type record struct {
	MessageHash, PubsubTopic, ContentTopic, Text string
	Timestamp                                    int64
	Payload, Meta                                []byte
	Ephemeral                                    bool
}

func records(t *testing.T, output string) (all []record) {
	t.Helper()
	for line := range strings.Lines(output) {
		var r record
		must(t, json.Unmarshal([]byte(line), &r))
		all = append(all, r)
	}
	return all
}

// wantLines checks the payload column of the output.
func wantLines(t *testing.T, output string, want ...string) {
	t.Helper()
	var got []string
	for line := range strings.Lines(output) {
		got = append(got, strings.TrimSuffix(line[strings.LastIndex(line, "\t")+1:], "\n"))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func fileWith(t *testing.T, content string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(name, []byte(content), 0o600))
	return name
}
