package operating

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const nginx, nginxConfig = "/usr/sbin/nginx", "../../docs/deploy/nginx.conf"

// proxied is a node behind docs/deploy/nginx.conf.
type proxied struct {
	*harness.Served
	id string
}

// canRunNginx is true only in the test's run in its own network.
func canRunNginx(t *testing.T) bool {
	t.Helper()
	for _, file := range []string{nginx, "/etc/nginx/modules-enabled/50-mod-stream.conf"} {
		if _, err := os.Stat(file); err != nil {
			harness.Missing(t, "nginx and libnginx-mod-stream are not installed")
		}
	}
	return inOwnNetwork(t)
}

// behindNginx starts nginx, and a node by the command at the top of its file, without one flag and with others.
func behindNginx(t *testing.T, without string, flags ...string) proxied {
	t.Helper()
	for _, flag := range regexp.MustCompile(`(--[a-z-]+) (\S+)`).FindAllStringSubmatch(string(read(t, nginxConfig)), -1) {
		if flag[1] != without {
			flags = append(flags, flag[1:]...)
		}
	}
	node := harness.Serve(t, append(flags, "--http", "127.0.0.1:8645")...)
	startNginx(t)
	return proxied{node, path.Base(node.TCP)}
}

// startNginx runs the shipped file, with paths and a port that need no privilege.
func startNginx(t *testing.T) {
	t.Helper()
	dir := t.TempDir()
	certFile, keyFile := selfSigned(t)
	t.Setenv("SSL_CERT_FILE", certFile)
	temporary := "http {"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		temporary += fmt.Sprintf("%s_temp_path %s/%s;", kind, dir, kind)
	}
	config := strings.NewReplacer(
		"http {", temporary, "/run/", dir+"/", "/var/log/nginx/error.log", "stderr",
		"/etc/letsencrypt/live/node.example/fullchain.pem", certFile, "/etc/letsencrypt/live/node.example/privkey.pem", keyFile,
		"listen 443", "listen 8443", "listen [::]", "# listen [::]",
		"worker_processes auto", "worker_processes 1", // or a large machine would pass with any limit
	).Replace(string(read(t, nginxConfig)))
	runServer(t, exec.Command(nginx, "-c", writeFile(t, "nginx.conf", config), "-g", "daemon off;"), "127.0.0.1:8443")
}

func (p proxied) wss(from string) string { return "/ip4/" + from + "/tcp/8443/wss/p2p/" + p.id }
func (p proxied) tcp(from string) string { return "/ip4/" + from + "/tcp/60000/p2p/" + p.id }

func getsIn(t *testing.T, address string) bool {
	t.Helper()
	info, err := peer.AddrInfoFromString(address)
	must(t, err)
	return harness.NewHost(t).Connect(t.Context(), *info) == nil
}

// posing sends a request through nginx that claims to come from the node's own machine.
func posing(t *testing.T, from, route string, headers ...string) int {
	t.Helper()
	conn, err := tls.Dial("tcp", net.JoinHostPort(from, "8443"), nil)
	must(t, err)
	defer conn.Close()
	headers = append(headers, "Host: localhost", "X-Forwarded-For: 127.0.0.1", "X-Real-IP: 127.0.0.1", "Connection: upgrade, X-Forwarded-For")
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\n%s\r\n\r\n", route, strings.Join(headers, "\r\n"))
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(t, err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestBehindNginxEachClientHasItsOwnLimits(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	node := behindNginx(t, "", "--max-connections-per-address", "2", "--address-quota", "1MB")
	first := harness.Connect(t, node.wss(greedy))
	harness.Connect(t, node.tcp(greedy))
	for _, address := range []string{node.wss(greedy), node.tcp(greedy)} {
		if getsIn(t, address) {
			t.Errorf("a third connection got in at %s", address)
		}
	}
	upgrade := []string{"Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=="}
	if status := posing(t, greedy, "/", upgrade...); status != http.StatusBadGateway {
		t.Errorf("a third connection with an address of its own choice got %d", status)
	}
	node.AwaitMetric(t, 3, "wakurouter_refused_connections_total", "too_many_from_address")

	topic := harness.Topic{Pubsub: shard0, Content: "/app/1/chat/text"}
	browser, native := harness.Connect(t, node.wss(modest)).Subscribe(t, topic), harness.Connect(t, node.tcp(modest))
	for _, address := range []string{greedy + `/tcp/0/ws`, greedy + `/tcp/\d+`, modest + `/tcp/0/ws`, modest + `/tcp/\d+`} {
		harness.Eventually(t, "a peer at "+address, func() bool {
			return regexp.MustCompile(`"/ip4/` + address + `/p2p/`).MatchString(request{url: node.HTTP + "/admin/v1/peers"}.want(t, 200))
		})
	}
	if status := posing(t, modest, "/api/info"); status != http.StatusForbidden {
		t.Errorf("a stranger got %d from the API of a node with no token", status)
	}
	request{url: "https://" + modest + ":8443/api/health"}.want(t, 200)
	if _, health := (request{url: node.HTTP + "/health"}).do(t); strings.Contains(health, "proxy_") {
		t.Errorf("health has %s", health)
	}

	if !slices.ContainsFunc(harness.Labels("flood", 50), func(label string) bool {
		message := harness.Fields{}.Text(1, label+strings.Repeat(" ", 20_000)).Text(2, "/app/1/flood/text")
		return first.Ask(t, harness.Lightpush, harness.Fields{}.Text(1, label).Text(20, shard0).Bytes(21, message)).GetUint(t, 10) == 429
	}) {
		t.Fatal("the greedy client has no quota")
	}
	awaitWarning(t, node.Served, "quota_refusing", greedy)
	browser.Await(t, native.Publish(t, topic, harness.Labels("hello", 2), 20_000)...)
}

func TestBehindNginxEachClientHasItsOwnHTTPRate(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	behindNginx(t, "", "--http-token", token, "--rate-limit", "http:2/1h")
	bearer := "Authorization: Bearer " + token
	got := []int{
		posing(t, greedy, "/api/info"), posing(t, greedy, "/api/info", bearer), posing(t, greedy, "/api/", bearer),
		posing(t, greedy, "/api/info", bearer), posing(t, modest, "/api/info", bearer),
	}
	if want := []int{401, 200, 200, 429, 200}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBehindNginxAStrangerIsOfferedNoLocalPeer(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	node := behindNginx(t, "", "--peer", harness.Serve(t).TCP)
	harness.AwaitOffer(t, node.TCP, 1)
	for _, address := range []string{node.wss(modest), node.tcp(modest)} {
		if records := harness.Connect(t, address).AskForPeers(t); len(records) > 0 {
			t.Errorf("%s was offered %v", address, records)
		}
	}
}

func TestAProxyThatIsNotTrustedShowsInHealth(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	node := behindNginx(t, "--trusted-proxy")
	harness.Connect(t, node.wss(modest))
	awaitWarning(t, node.Served, "proxy_untrusted", "sends X-Forwarded-For to the node")
	awaitLog(t, node, "--trusted-proxy 127.0.0.1")
	posing(t, modest, "/api/health")
	awaitWarning(t, node.Served, "sends X-Forwarded-For to the HTTP API")
	conn, err := net.Dial("tcp", modest+":60000")
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "\x13/multistream/1.0.0\n")
	awaitWarning(t, node.Served, "sends the PROXY protocol to the node")
}

func TestNginxCarriesMorePeersThanOnDebiansDefaults(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	const peers = 400 // Debian's 768 connections hold at most 384
	node, topic := behindNginx(t, ""), harness.Topic{Pubsub: shard0, Content: "/app/1/chat/text"}
	var subscribers []*harness.Subscriber
	for range peers {
		subscribers = append(subscribers, harness.Connect(t, node.wss(modest)).Subscribe(t, topic))
	}
	publish(t, node.Served, topic.Content, "hello")
	for _, subscriber := range subscribers {
		subscriber.Await(t, "hello")
	}
	node.AwaitMetric(t, peers, "wakurouter_connections")
}

// The stand-in for the API never ends its reply, and does not ask nginx to spare it buffering.
func TestNginxPassesEventsOnAsTheyCome(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	listener, err := net.Listen("tcp", "127.0.0.1:8645")
	must(t, err)
	api := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "data: hello\n\n")
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})}
	go func() { _ = api.Serve(listener) }()
	defer api.Close()
	startNginx(t)
	response, err := (&http.Client{Timeout: harness.Patience}).Get("https://" + modest + ":8443/api/live/v1/messages")
	must(t, err)
	defer response.Body.Close()
	if line, err := bufio.NewReader(response.Body).ReadString('\n'); line != "data: hello\n" {
		t.Errorf("got %q and %v", line, err)
	}
}

func TestBehindNginxABanKeepsOutOnlyItsClient(t *testing.T) {
	if !canRunNginx(t) {
		return
	}
	node := behindNginx(t, "")
	request{url: node.HTTP + "/admin/v1/bans", body: `{"target": "` + greedy + `"}`}.want(t, 200)
	for _, at := range []func(string) string{node.wss, node.tcp} {
		if getsIn(t, at(greedy)) || !getsIn(t, at(modest)) {
			t.Errorf("the ban missed %s, or met its neighbour", at(greedy))
		}
	}
}
