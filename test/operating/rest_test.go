package operating

import (
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestRESTPublishesPushesAndPages(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	subscriber := harness.Connect(t, node.TCP, libp2p.UserAgent("a phone"))
	subscribe(t, subscriber, "/app/1/chat/text")
	var sent []string
	for i := range 25 {
		sent = append(sent, strconv.Itoa(i))
		publish(t, node, "/app/1/chat/text", sent[i])
		publish(t, node, "/app/1/other/text", "unwanted")
		if got := string(harness.Receive(t, subscriber.Pushes, "a push").Get(t, 1).Get(t, 1)); got != sent[i] {
			t.Fatalf("pushed %q, want %q", got, sent[i])
		}
	}

	type page struct {
		PaginationCursor string
		Messages         []struct {
			MessageHash string
			Message     struct{ Payload []byte }
		}
	}
	history := node.HTTP + "/store/v3/messages?includeData=true&pageSize=10&contentTopics=%2Fapp%2F1%2Fchat%2Ftext"
	var got, hashes []string
	for cursor, more := "", true; more && len(got) <= len(sent); more = cursor != "" {
		p := decode[page](t, request{url: history + "&cursor=" + cursor}.want(t, 200))
		for _, m := range p.Messages {
			got, hashes = append(got, string(m.Message.Payload)), append(hashes, m.MessageHash)
		}
		cursor = p.PaginationCursor
	}
	if !slices.Equal(got, sent) {
		t.Fatalf("paged through %q", got)
	}
	if p := decode[page](t, request{url: history + "&ascending=false"}.want(t, 200)); p.Messages[0].MessageHash != hashes[15] {
		t.Errorf("the newest page is %+v", p)
	}
	if p := decode[page](t, request{url: node.HTTP + "/store/v3/messages?hashes=" + hashes[3] + "," + hashes[7]}.want(t, 200)); len(p.Messages) != 2 {
		t.Errorf("two hashes gave %+v", p)
	}
	request{url: history + "&cursor=" + strings.Repeat("0", 64)}.want(t, 400, "cursor")

	lightpush := node.HTTP + "/lightpush/v3/message"
	request{url: lightpush, body: `{"message": {"payload": "aGk=", "contentTopic": "/a/1/b/c", "ephemeral": true}}`}.want(t, 200, `"notStored":"ephemeral"`)
	request{url: lightpush, body: `{"message": {"payload": "aGk="}}`}.want(t, 400, "content topic")
	request{url: lightpush, body: `{"pubsubTopic": "/waku/2/rs/9/9", "message": {"payload": "aGk=", "contentTopic": "/a/1/b/c"}}`}.want(t, 421)

	request{url: node.HTTP + "/admin/v1/filter/subscriptions"}.want(t, 200,
		`{"peerId":"`+subscriber.ID().String()+`","filterCriteria":[{"pubsubTopic":"/waku/2/rs/0/0","contentTopic":"/app/1/chat/text"}]}`)
	for _, part := range []string{"/p2p/" + subscriber.ID().String(), `"agent":"a phone"`, `"requests":1,"refusedRequests":0,"pushes":25`} {
		awaitBody(t, request{url: node.HTTP + "/admin/v1/peers"}, part, true)
	}
	node.AwaitMetric(t, 25, "wakurouter_pushes_total") // a push is counted after its write
	request{url: node.HTTP + "/health"}.want(t, 200, `{"Store":"READY"}`)
	request{url: node.HTTP + "/debug/pprof/"}.want(t, 404)
	metrics := request{url: node.HTTP + "/metrics"}.want(t, 200, "\nwakurouter_ready 1\n", "go_goroutines")
	if strings.Contains(metrics, "/app/") || strings.Contains(metrics, subscriber.ID().String()) {
		t.Error("a metric names a topic or a peer")
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	t.Parallel()
	docs, err := os.ReadFile("../../docs/reference/metrics.md")
	must(t, err)
	node := harness.Serve(t)
	subscribe(t, harness.Connect(t, node.TCP), "/app/1/chat/text")
	publish(t, node, "/app/1/chat/text", "hi")
	request{url: node.HTTP + "/store/v3/messages"}.want(t, 200)
	metrics := request{url: node.HTTP + "/metrics"}.want(t, 200, "# TYPE wakurouter_")
	for _, name := range regexp.MustCompile(`# TYPE (wakurouter_\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !regexp.MustCompile("`" + name[1] + "[`{]").Match(docs) {
			t.Errorf("docs/reference/metrics.md does not list %s", name[1])
		}
	}
}

func TestHealthTurnsRedWithoutDiskSpace(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--store-min-free", "1000PB")
	harness.Eventually(t, "health to turn red", func() bool {
		status, _ := request{url: node.HTTP + "/health"}.do(t)
		return status == http.StatusServiceUnavailable
	})
	request{url: node.HTTP + "/health"}.want(t, 503, `{"Store":"NOT_READY"}`, "disk")
	request{url: node.HTTP + "/metrics"}.want(t, 200, "\nwakurouter_ready 0\n")
	request{url: node.HTTP + "/lightpush/v3/message", body: `{"message": {"payload": "aGk=", "contentTopic": "/a/1/b/c"}}`}.want(t, 503)
}

func TestRateLimitsFollowTheFlag(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--rate-limit", "http:1/h", "--rate-limit", "filter:1/h")
	request{url: node.HTTP + "/info"}.want(t, 200)
	request{url: node.HTTP + "/info"}.want(t, 429)
	p := harness.Connect(t, node.TCP)
	subscribe(t, p, "/app/1/chat/text")
	if status := p.Ask(t, harness.FilterSubscribe, harness.Fields{}.Text(1, "ping")).GetUint(t, 10); status != 429 {
		t.Errorf("the second filter request got %d", status)
	}
}

func proxyTo(t *testing.T, node *harness.Served, rewrite func(*httputil.ProxyRequest)) string {
	t.Helper()
	target, err := url.Parse(node.HTTP)
	must(t, err)
	proxy := httptest.NewServer(http.StripPrefix("/waku", &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target)
		rewrite(r)
	}}))
	t.Cleanup(proxy.Close)
	return proxy.URL + "/waku"
}

func TestAProxyOnLoopbackDoesNotOpenTheNode(t *testing.T) {
	t.Parallel()
	open := proxyTo(t, harness.Serve(t), (*httputil.ProxyRequest).SetXForwarded)
	request{url: open + "/admin/v1/peers"}.want(t, 403, "needs a token")
	request{url: open + "/health"}.want(t, 200)

	node := harness.Serve(t, "--http-token-file", writeFile(t, "token", token+"\r\n"), "--http-pprof")
	silent := proxyTo(t, node, func(*httputil.ProxyRequest) {})
	request{url: silent + "/admin/v1/peers"}.want(t, 401)
	request{url: silent + "/admin/v1/peers", token: token}.want(t, 200)
	request{url: silent + "/debug/pprof/goroutine?debug=1", token: token}.want(t, 200, "goroutine profile")
	request{url: silent + "/debug/pprof/cmdline", token: token}.want(t, 404)
}

func TestOneCertificateServesWSSAndHTTPS(t *testing.T) {
	t.Parallel()
	source := httptest.NewTLSServer(nil) // for its certificate, and a client that trusts it
	defer source.Close()
	key, err := x509.MarshalPKCS8PrivateKey(source.TLS.Certificates[0].PrivateKey)
	must(t, err)
	certFile := writeFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: source.Certificate().Raw})))
	keyFile := writeFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))

	node := harness.Serve(t, "--listen", freePort+"/wss", "--http-tls", "--tls-cert", certFile, "--tls-key", keyFile)
	publisher := harness.Run(t, "publish", "--node", node.WS, "--ca-file", certFile, "/app/1/chat/text", "hi")
	if status := publisher.Wait(t); status != 0 || !strings.HasPrefix(node.HTTP, "https://") {
		t.Fatalf("publishing through one of these gave status %d:\n%s", status, node.Stdout())
	}
	request{url: node.HTTP + "/store/v3/messages?includeData=true", client: source.Client()}.want(t, 200, "aGk=")
	wantRefusal(t, 2, []string{"--http-tls", "--tls-cert", keyFile, "--tls-key", certFile}, "not a PEM certificate and its key")
}
