package operating

import (
	"net/http"
	"net/http/httptest"
	"strings"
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
				panic(http.ErrAbortHandler) // a client that is hanging up could still read an answer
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

func TestConfigRefusesWhatServeWould(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string]string{
		"--store-memory 128":                                        "add a unit",
		"--store-memory 1MB":                                        "shards need at least",
		"--listen /ip4/127.0.0.1/udp/0/quic-v1":                     "only an IP address with /tcp/PORT",
		"--announce /p2p/" + someID:                                 "has no host and port",
		"--store postgres://127.0.0.1:1/waku --store-connections 2": "PostgreSQL needs from 3",
		"--store postgres://127.0.0.1:1/waku?sslmode=perhaps":       "URL is not valid",
		"--store-peer /ip4/127.0.0.1/udp/1/quic-v1/p2p/" + someID:   "store peers: ",
		"--listen /ip4/127.0.0.1/tcp/1 --mail-listen :1":            "both take TCP port 1",
	} {
		wantRefusal(t, 2, strings.Fields(flags), want)
		wantOneLine(t, wantExit(t, 2, strings.Fields("config "+flags)...).Stderr(), want)
	}
}

const someID = "16Uiu2HAmVFXtAfSj4EiR7mL2KvL4EE2wztuQgUSBoj2Jx2KeXFLN"

func TestClientCommandsFindTheNodeByItsFile(t *testing.T) {
	dir := t.TempDir()
	config := writeFile(t, "node.toml", "data-dir = '"+dir+"'\ncluster-id = 16\nshard = [32, 64]\nmax-message-size = '1KiB'\nhttp-token = '"+token+"'")
	node := harness.Serve(t, "--config", config, "--data-dir", dir)
	const shard = "--pubsub-topic=/waku/2/rs/16/64"
	wantExit(t, 0, "publish", "--config", config, shard, `'/app/1/chat/text'`, `"quoted"`)
	wantIn(t, wantExit(t, 1, "publish", "--config", config, shard, "/app/1/chat/text", strings.Repeat("x", 2000)).Stderr(), "1024")

	wantExit(t, 0, "peers", "list", "--config", config, "--http-token-file", writeFile(t, "token", token))

	t.Setenv("WAKUROUTER_CONFIG", `"`+config+`"`)
	t.Setenv("WAKUROUTER_DATA_DIR", `""`)
	wantIn(t, wantExit(t, 0, "history", shard, `"/app/1/chat/text"`).Stdout(), "\t/app/1/chat/text\t\"quoted\"")
	wantIn(t, wantExit(t, 1, "history", "--data-dir", "elsewhere").Stderr(), "no node is running on elsewhere")

	t.Setenv("WAKUROUTER_CONFIG", "absent.toml")
	wantIn(t, wantExit(t, 2, "history").Stderr(), "absent.toml")
	t.Setenv("WAKUROUTER_NODE", `"`+node.TCP+`"`)
	wantIn(t, wantExit(t, 0, "history").Stdout(), "quoted")
}
