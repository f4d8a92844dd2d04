package operating

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// dockerStandIn runs `docker compose run --rm --no-deps -T NODE ARGS` with a directory for the node's volume.
const dockerStandIn = `#!/bin/sh
[ "$2" = run ] || exit 0
shift 5
export WAKUROUTER_DATA_DIR="$PWD/$1"
shift
exec %q "$@"
`

// prepare runs a copy of that script in dir, and returns the variables that it leaves for Compose.
func prepare(t *testing.T, dir string) map[string]string {
	t.Helper()
	script, err := os.ReadFile(deploy + "prepare")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "prepare"), script, 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "docker"), fmt.Appendf(nil, dockerStandIn, harness.Binary(t)), 0o700))
	command := exec.CommandContext(t.Context(), filepath.Join(dir, "prepare"))
	command.Env = append(os.Environ(), "PATH="+dir+":"+os.Getenv("PATH"))
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	lines, err := os.ReadFile(filepath.Join(dir, ".env"))
	must(t, err)
	variables := map[string]string{}
	for line := range strings.FieldsSeq(string(lines)) {
		name, value, _ := strings.Cut(line, "=")
		variables[name] = value
	}
	return variables
}

// It sets the environment, and so runs alone.
func TestTheComposeFilesNodesMakeAFleet(t *testing.T) {
	database, dir := pgtest.Start(t).NewDatabase(t), t.TempDir()
	variables := prepare(t, dir)
	if again := prepare(t, dir); fmt.Sprint(again) != fmt.Sprint(variables) {
		t.Fatalf("a second run changed %v to %v", variables, again)
	}
	secret, err := os.ReadFile(filepath.Join(dir, "secrets/http-token"))
	must(t, err)

	// In place of the containers' network, each node has a loopback address.
	listen := map[string]string{"a": "/ip4/127.0.7.1/tcp/26000", "b": "/ip4/127.0.7.2/tcp/26000", "c": "/ip4/127.0.7.3/tcp/26000"}
	outside := strings.NewReplacer("/dns4/a/tcp/60000", listen["a"], "/dns4/b/tcp/60000", listen["b"], "/dns4/c/tcp/60000", listen["c"],
		"postgres://waku@postgres:5432/waku?sslmode=disable", database, "/run/secrets", filepath.Join(dir, "secrets"))
	interpolate := func(expression string) string {
		name, rest, _ := strings.Cut(expression, ":")
		if fallback, optional := strings.CutPrefix(rest, "-"); variables[name] == "" && optional {
			return fallback
		} else if variables[name] == "" {
			t.Errorf("prepare does not set %s", name)
		}
		return variables[name]
	}
	type service struct{ Environment map[string]string }
	services := readYAML[struct{ Services map[string]service }](t, deploy+"compose.yaml").Services
	nodes := map[string]*harness.Served{}
	for name, address := range listen {
		for variable, value := range services[name].Environment {
			t.Setenv(variable, outside.Replace(os.Expand(value, interpolate)))
		}
		nodes[name] = harness.Serve(t, "--data-dir", filepath.Join(dir, name), "--listen", address)
	}

	for name, node := range nodes {
		request{url: node.HTTP + "/metrics"}.want(t, 401)
		harness.Eventually(t, name+" to relay with both others", func() bool {
			metrics := request{url: node.HTTP + "/metrics", token: string(secret)}.want(t, 200)
			return strings.Contains(metrics, "\nwakurouter_relay_peers 2\n") && strings.Contains(metrics, "\nwakurouter_relay_named_peers_down 0\n")
		})
		if check := harness.Run(t, "health", "--timeout", "1m", "--data-dir", node.DataDir); check.Wait(t) != 0 {
			t.Errorf("the health check of %s fails: %s", name, check.Stderr())
		}
	}
	subscriber := harness.Connect(t, nodes["c"].TCP)
	subscribe(t, subscriber, "/myapp/1/chat/proto")
	request{url: nodes["a"].HTTP + "/lightpush/v3/message", token: string(secret),
		body: `{"message": {"payload": "aGVsbG8=", "contentTopic": "/myapp/1/chat/proto"}}`}.want(t, 200)
	wantIn(t, string(harness.Receive(t, subscriber.Pushes, "the push from another node")), "hello")
	request{url: nodes["b"].HTTP + "/store/v3/messages?includeData=true", token: string(secret)}.want(t, 200, "aGVsbG8=")
}
