package operating

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func idOf(node *harness.Served) string {
	_, id, _ := strings.Cut(node.TCP, "/p2p/")
	return id
}

// peersRun is a run of `wakurouter peers`.
type peersRun struct{ *harness.Process }

func peersOf(t *testing.T, node *harness.Served, args ...string) peersRun {
	t.Helper()
	return peersRun{harness.Run(t, append(append([]string{"peers"}, args...), "--data-dir", node.DataDir)...)}
}

func (p peersRun) succeeds(t *testing.T, parts ...string) string {
	t.Helper()
	if code := p.Wait(t); code != 0 {
		t.Fatalf("exit %d: %s", code, p.Stderr())
	}
	wantIn(t, p.Stdout(), parts...)
	return p.Stdout()
}

func (p peersRun) fails(t *testing.T, parts ...string) {
	t.Helper()
	if p.Wait(t) == 0 {
		t.Fatalf("it succeeded: %s", p.Stdout())
	}
	wantIn(t, p.Stderr(), parts...)
}

func TestAnOperatorAddsListsAndRemovesPeers(t *testing.T) {
	t.Parallel()
	tokenFile := writeFile(t, "token", token+"\r\n")
	node, other := harness.Serve(t, "--http-token-file", tokenFile), harness.Serve(t)
	config := writeFile(t, "node.toml", fmt.Sprintf("data-dir = %q\nhttp-token-file = %q\n", node.DataDir, tokenFile))
	peers := func(args ...string) peersRun {
		return peersRun{harness.Run(t, slices.Concat([]string{"peers"}, args, []string{"--config", config})...)}
	}
	peersOf(t, node, "add", other.TCP).fails(t, "wants its HTTP token")
	peers("add", other.TCP, "/ip4/127.0.0.1/tcp/1").fails(t, "no peer was added", "/p2p/")
	if listed := peers().succeeds(t); listed != "" {
		t.Errorf("a node without peers lists\n%s", listed)
	}

	topic := harness.Topic{Pubsub: shard0, Content: "/a/1/b/c"}
	phone := harness.Connect(t, node.TCP, libp2p.UserAgent(hostileAgent+"\t\n"))
	subscriber := harness.Connect(t, other.TCP).Subscribe(t, topic)
	peers("add", other.TCP).succeeds(t, "added")
	subscriber.Await(t, phone.Publish(t, topic, harness.Labels("relayed", 2), 10)...)

	phone.Subscribe(t, topic)
	want := regexp.MustCompile(`^PEER .*\n` + idOf(other) + ` +/ip4/127.0.0.1/tcp/\d+ +named +out .* wakurouter\n` +
		phone.ID().String() + ` .* light +in +3 +0 .*\\u202e\\x1b\[2J\\t\\n\n$`)
	harness.Eventually(t, "both peers to have named their agents", func() bool {
		return !strings.Contains(request{url: node.HTTP + "/admin/v1/peers", token: token}.want(t, 200), `"agent":""`)
	})
	if listed := peers("list").succeeds(t); !want.MatchString(listed) {
		t.Errorf("the list is\n%s", listed)
	}
	peers("list", "--json").succeeds(t, `{"id":"`+idOf(other), `\u202e`)

	peers("disconnect", phone.ID().String(), "192.0.2.0/24").fails(t, "192.0.2.0/24 has no connection")
	harness.Eventually(t, "the peer to be cut off", func() bool { return !phone.IsConnected() })
	phone.Return(t)
	phone.WantPing(t, http.StatusOK)

	peers("remove", idOf(other)).succeeds(t, "removed")
	other.AwaitMetric(t, 0, "wakurouter_relay_peers")
	peers("remove", other.TCP).fails(t, "not a named peer")
}

func TestBansOutliveAKillAndComeWithABackup(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	phone := harness.Connect(t, node.TCP)
	subscribe(t, phone, "/a/1/b/c")
	id := phone.ID().String()
	peersOf(t, node, "ban", id, "nobody").fails(t, `"nobody" is not a peer id`)
	peersOf(t, node, "ban", id, "--for", "0").fails(t, "leave it out")
	peersOf(t, node, "ban", id, "--reason", "floods\x1b[2J").succeeds(t, "banned "+id+" until it is lifted, and closed 1 connection")
	peersOf(t, node, "ban", "192.0.2.77/24", "--for", "7d").succeeds(t, "banned 192.0.2.0/24 until 20")
	backup := filepath.Join(t.TempDir(), "copy")
	peersRun{harness.Run(t, "backup", backup, "--data-dir", node.DataDir)}.succeeds(t)
	node.Kill()
	peersOf(t, node, "bans").fails(t)

	for _, dataDir := range []string{node.DataDir, backup} {
		again := harness.Serve(t, "--data-dir", dataDir)
		peersOf(t, again, "bans").succeeds(t, id, `floods\x1b[2J`, "192.0.2.0/24")
		again.AwaitMetric(t, 0, "wakurouter_criteria")
		phone.Node = harness.Connect(t, again.TCP).Node
		phone.Peerstore().ClearAddrs(phone.Node.ID)
		harness.Eventually(t, "the peer to be refused", func() bool {
			_ = phone.Connect(t.Context(), phone.Node) // it may learn of the refusal only afterwards
			return harness.Metric(t, again.Metrics(t), "wakurouter_ban_refusals_total", "libp2p") > 0 && !phone.IsConnected()
		})
		peersOf(t, again, "unban", id).succeeds(t, "lifted")
		phone.Return(t)
		phone.WantPing(t, http.StatusNotFound)
		again.Kill()
	}

	must(t, os.WriteFile(filepath.Join(backup, "bans.json"), []byte(`{"version": 1, "bans": [`), 0o600))
	peersRun{harness.Run(t, "serve", "--data-dir", backup, "--listen", freePort, "--http", "off")}.fails(t, "bans.json", "remove it")
}

func TestAnOperatorIsNotLockedOutUnawares(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--http-token", token, "--mail-listen", "127.0.0.1:0")
	peers := func(args ...string) peersRun { return peersOf(t, node, append(args, "--http-token", token)...) }
	info := request{url: node.HTTP + "/info", token: token}
	v1History := func() peersRun { return peersRun{harness.Run(t, "history", "--node", node.Enode, "--timeout", "1m")} }

	peers("ban", "127.0.0.0/8").fails(t, "own address, 127.0.0.1", "--force")
	info.want(t, 200)
	peers("ban", "127.0.0.0/8", "--force").succeeds(t)
	info.want(t, 403, "banned the address 127.0.0.1")
	request{url: info.url}.want(t, 403, "banned")
	request{url: node.HTTP + "/health"}.want(t, 200)
	request{url: node.HTTP + "/admin/v1/bans"}.want(t, 401)
	v1History().fails(t)

	peers("unban", "127.0.0.1").fails(t, "there is one on 127.0.0.0/8")
	peers("unban", "127.0.0.0/8").succeeds(t)
	request{url: node.HTTP + "/metrics", token: token}.want(t, 200, `wakurouter_ban_refusals_total{door="http"}`, `wakurouter_ban_refusals_total{door="mail"}`)
	v1History().succeeds(t)
}

func TestAnOrderDoesNotGoToTheNodeThatTookAKilledOnesPort(t *testing.T) {
	t.Parallel()
	killed, other := harness.Serve(t, "--store", "off"), harness.Serve(t, "--store", "off")
	killed.Kill()
	must(t, os.WriteFile(filepath.Join(killed.DataDir, "addresses"), []byte(killed.TCP+"\n"+other.HTTP+"\n"), 0o600))
	peersOf(t, killed, "ban", "192.0.2.1").fails(t, "another answers")
	peersOf(t, killed, "ban", "192.0.2.1", "--url", "").fails(t, "--url")
	peersOf(t, killed, "ban", "192.0.2.1", "--url", other.HTTP+"/").succeeds(t)
}

func TestOrdersOverHTTP(t *testing.T) {
	t.Parallel()
	node, other := harness.Serve(t, "--store", "off"), harness.Serve(t, "--store", "off")
	peers, bans := node.HTTP+"/admin/v1/peers", node.HTTP+"/admin/v1/bans"
	harness.Eventually(t, "the peer to be added and connected", func() bool {
		status, body := request{url: peers, body: `["` + other.TCP + `"]`}.do(t)
		return status == 200 && body == "OK"
	})
	request{url: peers + "/named"}.want(t, 200, `"addresses":["`+other.TCP, `"connected":true`)
	request{url: peers, body: `"` + other.TCP + `"`}.want(t, 400, "not JSON such as [")
	request{url: peers, body: "[" + strings.Repeat(" ", 256<<10) + "]"}.want(t, 413)
	for body, want := range map[string]string{
		`{"target": "192.0.2.1", "duration": "1h"}`:      "unknown field",
		`{"target": "192.0.2.1", "seconds": 0}`:          "above zero",
		`{"target": "192.0.2.1", "seconds": 1e300}`:      "100 years",
		`{"target": "192.0.2.1"}{"target": "192.0.2.2"}`: "more than one",
		`{}`: "not a peer id",
	} {
		request{url: bans, body: body}.want(t, 400, want)
	}
	request{url: bans}.want(t, 200, "[]")

	request{url: bans, body: `{"target": "` + other.TCP + `", "seconds": 3600, "reason": "old"}`}.want(t, 200, `"target":"`+idOf(other), `"until":"`)
	node.AwaitMetric(t, 1, "wakurouter_warnings", "relay_peer_banned")
	node.AwaitMetric(t, 1, "wakurouter_operator_disconnects_total", "banned")
	node.AwaitMetric(t, 1, "wakurouter_limit_used", "bans")
}

func TestABanGoesByTheClientBehindAProxyAndEndsItsStream(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--http-token", token, "--trusted-proxy", "127.0.0.1")
	get := func(client, path string) *http.Response {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, node.HTTP+path, nil)
		must(t, err)
		r.Header = http.Header{"Authorization": {"Bearer " + token}, "X-Forwarded-For": {client}}
		response, err := http.DefaultClient.Do(r)
		must(t, err)
		return response
	}
	status := func(client, path string) int {
		response := get(client, path)
		defer response.Body.Close()
		return response.StatusCode
	}
	stream, ended := get("192.0.2.7", "/live/v1/messages?contentTopics=/a/1/b/c"), make(chan struct{})
	defer stream.Body.Close()
	go func(body io.Reader) {
		_, _ = io.Copy(io.Discard, body) // it may end either way
		close(ended)
	}(stream.Body)

	request{url: node.HTTP + "/metrics", token: token}.want(t, 200, `wakurouter_limit_used{limit="http_streams"} 1`)
	peersOf(t, node, "ban", "192.0.2.0/24", "--http-token", token).succeeds(t, "closed 1 connection")
	harness.Receive(t, ended, "the stream to end")
	harness.Eventually(t, "its subscription to end", func() bool {
		return request{url: node.HTTP + "/admin/v1/filter/subscriptions", token: token}.want(t, 200) == "[]\n"
	})
	got := []int{status("192.0.2.7", "/info"), status("192.0.2.7", "/admin/v1/bans"), status("198.51.100.7", "/info")}
	if !slices.Equal(got, []int{403, 403, 200}) {
		t.Errorf("a banned client, the same at the bans, and another client got %v", got)
	}
}
