package js_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/browser"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// readmePage serves the README's js-waku lines as a page, with the node's address filled in and
// without the lines that hold leftOut. What they log gathers in `logged`, and their end sets `done`.
func readmePage(t *testing.T, node *harness.Served, leftOut ...string) string {
	t.Helper()
	requirePackages(t, "sdk")
	readme, err := os.ReadFile("../../README.md")
	if err != nil {
		t.Fatal(err)
	}
	_, script, _ := strings.Cut(string(readme), "```js\n")
	script, _, _ = strings.Cut(script, "```")
	script = regexp.MustCompile(`/ip4/[^"]+`).ReplaceAllLiteralString(script, node.WS)
	for _, word := range leftOut {
		script = regexp.MustCompile(`.*`+word+`.*`).ReplaceAllString(script, "")
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/sdk.js", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFile(w, r, "sdk/node_modules/@waku/sdk/bundle/index.js")
	})
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><meta charset="utf-8">
			<script type="importmap">{"imports": {"@waku/sdk": "/sdk.js"}}</script>
			<script>window.logged = []; console.log = (text) => logged.push(text);</script>
			<script type="module">%s window.done = true;</script>`, script)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL
}

func TestTheReadmesLinesReceiveInABrowser(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	page := readmePage(t, node)
	tab := browser.Open(t)
	tab.Visit(page)
	tab.Await("window.done")
	if code := harness.Run(t, "publish", "--node", node.TCP, "/myapp/1/chat/proto", "hello").Wait(t); code != 0 {
		t.Fatalf("publish: exit code %d", code)
	}
	tab.Await(`logged.includes("hello")`)
	if strings.Contains(node.Stderr(), "--cluster-") {
		t.Errorf("a client that matches was blamed:\n%s", node.Stderr())
	}
}

func TestABrowserOnItsDefaultClusterIsNamed(t *testing.T) {
	t.Parallel()
	const mend = "is on cluster 1, and this node on cluster 0: start this node with --cluster-id 1"
	node := harness.Serve(t)
	page := readmePage(t, node, "networkConfig")
	tab := browser.Open(t)
	tab.Visit(page)
	harness.Eventually(t, "the log to name the flag", func() bool { return strings.Contains(node.Stderr(), mend) })

	status := browser.Open(t)
	status.Visit(node.HTTP)
	for _, text := range []string{
		`document.querySelector("#warnings").innerText`,
		`document.querySelector("#mismatches").innerText`,
		`(await (await fetch("/admin/v1/peers")).json())[0]?.mismatch`,
	} {
		status.Await(fmt.Sprintf("%s?.includes(%q)", text, mend))
	}
}
