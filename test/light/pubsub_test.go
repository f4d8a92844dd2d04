package light_test

import (
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestCommandsFindTheLocalNode(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	node := harness.Serve(t, "--data-dir", filepath.Join(home, "wakurouter-data"), "--cluster-id", "9")
	subscriber := subscribe(t, chat, "--data-dir", node.DataDir)
	command{dir: home}.succeeds(t, "publish", chat, "hello")
	wantLines(t, command{env: []string{"WAKUROUTER_DATA_DIR=" + node.DataDir}}.succeeds(t, "history"), "hello")
	harness.Eventually(t, "the push", func() bool { return subscriber.Stdout() != "" })
	if code := subscriber.Terminate(t); code != 0 {
		t.Errorf("SIGTERM gave exit code %d", code)
	}
	wantLines(t, subscriber.Stdout(), "hello")

	node.Kill()
	command{dir: home}.fails(t, "still running?", "publish", chat, "hello")
	plain.fails(t, "no node is running on ./wakurouter-data", "subscribe", chat)
}

func TestPayloadsArriveAsTheyWereGiven(t *testing.T) {
	t.Parallel()
	node := "--node=" + harness.Embed(t, supervisor.Config{}).Addrs()[1]
	const binary = "\x00\xff\r\n"
	want := []string{"an, argument", binary, "piped\n", "dash", "one", "two", "é", "last"}
	subscriber := subscribe(t, node, "--json", "--count", strconv.Itoa(len(want)), chat, "/other/1/a,b/proto")

	hashes := plain.succeeds(t, "publish", node, chat, want[0]) +
		plain.succeeds(t, "publish", node, chat, "--file", fileWith(t, binary)) +
		command{stdin: "piped\n"}.succeeds(t, "publish", node, chat) +
		command{stdin: "dash"}.succeeds(t, "publish", node, "/other/1/a,b/proto", "-") +
		command{stdin: "\ufeffone\r\n\r\ntwo"}.succeeds(t, "publish", node, chat, "--lines") +
		plain.succeeds(t, "publish", node, chat, "--lines", "--file", fileWith(t, "\xff\xfe\xe9\x00\r\x00\n\x00"))
	receipt := records(t, plain.succeeds(t, "publish", node, chat, "last", "--json", "--ephemeral", "--meta", "0xCAFE"))[0]

	if code := subscriber.Wait(t); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	wantHashes := append(strings.Fields(hashes), receipt.MessageHash)
	got := records(t, subscriber.Stdout())
	for i, payload := range want {
		if string(got[i].Payload) != payload || got[i].MessageHash != wantHashes[i] || (got[i].Text == payload) == (payload == binary) {
			t.Errorf("got %+v, want %q with hash %s", got[i], payload, wantHashes[i])
		}
	}
	if last := got[len(got)-1]; !last.Ephemeral || string(last.Meta) != "\xca\xfe" || last.Timestamp != receipt.Timestamp {
		t.Errorf("got %+v after the receipt %+v", last, receipt)
	}
}

func TestAPeersTextCannotActOnTheTerminal(t *testing.T) {
	t.Parallel()
	embedded := harness.Embed(t, supervisor.Config{})
	node := "--node=" + embedded.Addrs()[0]
	subscriber := subscribe(t, node, "--count", "1", "--pubsub-topic", "/waku/2/rs/0/5", "a\tb\x1b[2J")
	_, err := embedded.Publish(t.Context(), "/waku/2/rs/0/5", &messages.WakuMessage{
		ContentTopic: "a\tb\x1b[2J", Payload: []byte("x\ny\u009b\u202e"), Timestamp: 1_700_000_000_123_000_000,
	})
	must(t, err)
	subscriber.Wait(t)
	wantLines(t, subscriber.Stdout(), `x\ny\u009b\u202e`)
	if got, want := plain.succeeds(t, "history", node), "2023-11-14T22:13:20.123Z\ta\\tb\\x1b[2J\tx\\ny\\u009b\\u202e\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := plain.succeeds(t, "history", node, "--json"); strings.ContainsAny(got, "\x1b\u009b\u202e") || records(t, got)[0].Text != "x\ny\u009b\u202e" {
		t.Errorf("got %q", got)
	}
}

func TestSubscribeForScripts(t *testing.T) {
	t.Parallel()
	node := "--node=" + harness.Embed(t, supervisor.Config{}).Addrs()[0]
	plain.succeeds(t, "publish", node, chat, "old", "--timestamp", "2h")
	command{stdin: "a\nb\nc\n"}.succeeds(t, "publish", node, chat, "--lines")
	wantLines(t, plain.succeeds(t, "subscribe", node, chat, "--since", "1h", "-n", "2"), "a", "b")
	wantLines(t, plain.succeeds(t, "subscribe", node, chat, "--filter", "beta1", "--timeout", "3s"))
	plain.fails(t, "got 0 of 1 messages: --timeout ran out after 3s", "subscribe", node, chat, "--count", "1", "--timeout", "3s")
}

func TestPublishGivesUpOnInputThatNeverEnds(t *testing.T) {
	t.Parallel()
	reader, writer, err := os.Pipe()
	must(t, err)
	defer reader.Close()
	defer writer.Close()
	_, _ = writer.WriteString("half a li")
	node := harness.Embed(t, supervisor.Config{})
	cmd := exec.CommandContext(t.Context(), harness.Binary(t), "publish", "--node", node.Addrs()[0], chat, "--lines", "--timeout", "500ms")
	cmd.Stdin = reader
	if output, err := cmd.CombinedOutput(); err == nil || string(output) != "wakurouter: line 1: --timeout ran out after 500ms\n" {
		t.Errorf("got %q, %v", output, err)
	}
}

func TestSubscribeOutlivesAKilledNode(t *testing.T) {
	t.Parallel()
	a := harness.Serve(t)
	b := harness.Serve(t)
	both := "--node=" + a.TCP + "," + b.WS
	subscriber := subscribe(t, both, chat, "--json")
	published := command{stdin: "1\n2\n3\n"}.succeeds(t, "publish", both, chat, "--lines")
	harness.Eventually(t, "the pushes", func() bool { return strings.Count(subscriber.Stdout(), "\n") == 3 })
	published += command{stdin: "4\n5\n"}.succeeds(t, "publish", "--node", b.TCP, chat, "--lines")
	a.Kill()
	published += command{stdin: "6\n7\n8\n"}.succeeds(t, "publish", both, chat, "--lines")

	harness.Eventually(t, "the rest", func() bool { return strings.Count(subscriber.Stdout(), "\n") >= 8 })
	subscriber.Terminate(t)
	var got []string
	for _, r := range records(t, subscriber.Stdout()) {
		got = append(got, r.MessageHash)
	}
	if !slices.Equal(sorted(got), sorted(strings.Fields(published))) || !strings.Contains(subscriber.Stderr(), "lost the subscription") {
		t.Errorf("got %s with the notices %s", subscriber.Stdout(), subscriber.Stderr())
	}
}

func TestEachRunIsANewPeerUnlessItHasAKey(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	key := fileWith(t, "\ufeff0x"+strings.Repeat("1F", 32)+"\r\n")
	for _, flags := range [][]string{nil, nil, {"--key-file", key}, {"--key-file", key}} {
		subscribe(t, append(flags, "--node", node.Addrs()[0], chat)...).Kill()
	}
	if subscribers := node.Subscribers(); len(subscribers) != 3 {
		t.Errorf("two anonymous runs and two with one key left %d peers", len(subscribers))
	}
}

func TestSecureWebSocketThroughAProxy(t *testing.T) {
	t.Parallel()
	node, certificate := secureNode(t)
	address := node.Addrs()[slices.IndexFunc(node.Addrs(), func(a string) bool { return strings.Contains(a, "/wss") || strings.Contains(a, "/tls") })]
	authority := fileWith(t, "\ufeff"+strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})), "\n", "\r\n"))
	proxy := startProxy(t, "")
	proxied := command{env: []string{"WAKUROUTER_PROXY=socks5://" + proxy.address}}

	subscriber := subscribe(t, "--node", address, "--ca-file", authority, "--proxy", "socks5://"+proxy.address, chat, "-n", "1")
	proxied.succeeds(t, "publish", "--node", address, "--ca-file", authority, chat, "hidden")
	wantLines(t, proxied.succeeds(t, "history", "--node", address, "--ca-file", authority), "hidden")
	subscriber.Wait(t)
	wantLines(t, subscriber.Stdout(), "hidden")
	if len(proxy.asked()) != 3 {
		t.Errorf("three commands asked the proxy for %v", proxy.asked())
	}
	plain.fails(t, "--ca-file names a private authority", "history", "--node", address)
}

func TestBadInputNamesItsCause(t *testing.T) {
	t.Parallel()
	address := harness.Embed(t, supervisor.Config{}).Addrs()[0]
	node := "--node=" + address
	large := fileWith(t, strings.Repeat("x", messages.LargestMessageSize+1))
	junk := fileWith(t, "x")
	for cause, args := range map[string][]string{
		"give --pubsub-topic":         {"subscribe", node, "chat"},
		"content topic is empty":      {"subscribe", node, ""},
		"/waku/2/rs/7/0":              {"subscribe", node, chat, "--pubsub-topic", "/waku/2/rs/7/0"},
		"/waku/2/rs/7/1":              {"subscribe", node, chat, "--pubsub-topic", "/waku/2/rs/7/1", "--filter", "beta1"},
		"gap filling is off":          {"subscribe", node, chat, "--since", "1h", "--fill-interval", "0"},
		"only history can use it":     {"subscribe", chat, "--node", "enode://00@127.0.0.1:1"},
		"payload is empty":            {"publish", node, chat, ""},
		"payload is too large":        {"publish", node, chat, "--file", large},
		"line 1: the payload is too":  {"publish", node, chat, "--file", large, "--lines"},
		"message is too large":        {"publish", node, chat, "--file", fileWith(t, strings.Repeat("x", messages.MaxMessageSize))},
		"the limit is 1024":           {"publish", node, chat, strings.Repeat("x", 1024), "--max-message-size", "1KiB"},
		"cannot be 3145728":           {"publish", node, chat, "hi", "--max-message-size", "3MiB"},
		"no such file":                {"publish", node, chat, "--file", "missing"},
		"is a directory":              {"publish", node, chat, "--file", "."},
		"keep one":                    {"publish", node, chat, "hi", "--file", large},
		"--meta":                      {"publish", node, chat, "hi", "--meta", "xyz"},
		"must end in /p2p/":           {"publish", "--node", strings.Split(address, "/p2p")[0], chat, "hi"},
		"name a proxy":                {"publish", node, chat, "hi", "--proxy", ""},
		"socks5://":                   {"publish", node, chat, "hi", "--proxy", "127.0.0.1:1"},
		"holds no PEM certificate":    {"history", node, "--ca-file", junk},
		"64 hex digits":               {"history", node, "--key-file", junk},
		"is not a time":               {"history", node, "--since", "soon"},
		"is before --since":           {"history", node, "--since", "1h", "--until", "2h"},
		`--hash "12"`:                 {"history", node, "--hash", "12"},
		"time range":                  {"history", node, "--dialect", "beta2", "--since", "1h"},
		"not together with a multiad": {"history", node, "--node", "enode://00@127.0.0.1:1"},
		"keeps no history":            {"history", "--node", harness.Embed(t, supervisor.Config{NoStore: true}).Addrs()[0]},
	} {
		plain.fails(t, cause, args...)
	}
}
