package operating

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/browser"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func emptySite(t *testing.T) string {
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><title>app</title>") }))
	t.Cleanup(site.Close)
	return site.URL
}

// apiBehindNginx returns a URL that leads through nginx, as docs/deploy/nginx.conf sets it
// up, to whichever node is the upstream. With none, nginx meets a closed connection.
func apiBehindNginx(t *testing.T, upstream *atomic.Pointer[harness.Served]) string {
	t.Helper()
	if _, err := os.Stat("/usr/sbin/nginx"); err != nil {
		harness.Missing(t, "nginx is not installed")
	}
	// Go holds both ports, so that they outlast the node. It passes each write on at once.
	back := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			node := upstream.Load()
			if node == nil {
				panic(http.ErrAbortHandler)
			}
			target, _ := url.Parse(node.HTTP) // the node has printed it
			r.SetURL(target)
		},
		FlushInterval: -1,
		ErrorHandler:  func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	})
	t.Cleanup(back.Close)

	shipped, err := os.ReadFile("../../docs/deploy/nginx.conf")
	must(t, err)
	// With buffering left on, which the node must turn off itself.
	locations := strings.NewReplacer("http://127.0.0.1:8645", back.URL, "proxy_buffering off;", "").
		Replace(string(regexp.MustCompile(`(?s)location /api/ .*location @retry {.*?}`).Find(shipped)))
	dir, err := os.MkdirTemp("", "nginx") // a socket's path must be short
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	config := fmt.Sprintf("daemon off; master_process off; pid %[1]s/pid; error_log stderr; events {} http { access_log off;", dir)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += fmt.Sprintf("%s_temp_path %s/%s;", kind, dir, kind)
	}
	config += fmt.Sprintf("server { listen unix:%s/socket;\n%s} }", dir, locations)
	server := exec.Command("/usr/sbin/nginx", "-e", "stderr", "-c", writeFile(t, "nginx.conf", config))
	server.Stderr = t.Output()
	must(t, server.Start())
	t.Cleanup(func() { _, _ = server.Process.Signal(syscall.SIGKILL), server.Wait() })
	harness.Eventually(t, "nginx", func() bool { _, err := os.Stat(dir + "/pid"); return err == nil })

	front := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:       func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: "nginx"}) },
		FlushInterval: -1,
		Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", dir+"/socket")
		}},
	})
	t.Cleanup(func() { front.CloseClientConnections(); front.Close() })
	return front.URL + "/api"
}

func TestEventSourceInABrowserMissesNothing(t *testing.T) {
	t.Parallel()
	site, stranger := emptySite(t), emptySite(t)
	flags := []string{"--http-token", token, "--http-allow-origin", strings.ToUpper(site) + "/"}
	var upstream atomic.Pointer[harness.Served]
	node := harness.Serve(t, flags...)
	upstream.Store(node)
	api, tab := apiBehindNginx(t, &upstream), browser.Open(t)
	say := func(base64 string) {
		body := `{"message": {"contentTopic": "` + chat + `", "payload": "` + base64 + `"}}`
		request{url: node.HTTP + "/lightpush/v3/message", body: body, token: token}.want(t, 200)
	}
	fetch := func(path, options string) string {
		return tab.Eval(fmt.Sprintf(`fetch(%q, {headers: {Authorization: "Bearer %s", "Content-Type": "application/json"}, %s}).then(r => r.status, () => "blocked")`,
			api+path, token, options))
	}
	query := decode[struct{ Query string }](t, request{url: node.HTTP + "/live/v1/key?contentTopics=" + chat, token: token}.want(t, 200)).Query
	open := fmt.Sprintf(`(window.got = [], window.errors = 0, window.source = new EventSource(%q),
		source.onmessage = e => got.push(atob(JSON.parse(e.data).message.payload)), source.addEventListener("gap", () => got.push("gap")),
		source.onerror = () => errors++)`, api+"/live/v1/messages?"+query)

	tab.Visit(site)
	tab.Eval(open)
	tab.Await(`source.readyState === EventSource.OPEN`)
	publishing := `method: "POST", body: JSON.stringify({message: {contentTopic: "` + chat + `", payload: btoa("1")}})`
	if status := fetch("/lightpush/v3/message", publishing); status != "200" {
		t.Fatalf("the page's publish: %s", status)
	}
	tab.Await(`got.join() === "1"`)

	upstream.Store(nil) // another server may get its port
	node.Kill()
	tab.Await(`errors >= 2`) // it has also tried while the node was down
	node = harness.Serve(t, append(flags, "--data-dir", node.DataDir)...)
	say("Mg==")
	upstream.Store(node)
	tab.Await(`got.length >= 2`)
	say("Mw==")
	tab.Await(`got.join() === "1,2,3"`)

	for _, path := range []string{"/admin/v1/peers", "/admin/v1/filter/subscriptions", "/status", "/metrics"} {
		if status := fetch(path, ""); status != "blocked" {
			t.Errorf("the page got %s from %s", status, path)
		}
	}
	tab.Visit(stranger)
	tab.Eval(open)
	tab.Await(`source.readyState === EventSource.CLOSED`)
	if status := fetch("/lightpush/v3/message", publishing); status != "blocked" {
		t.Errorf("a page on another origin published, with %s", status)
	}
}
