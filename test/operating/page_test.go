package operating

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/test/internal/browser"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const (
	hostileAgent = `<img src=x onerror="window.hacked=1">` + "\u202e\x1b[2J"
	hostileTopic = `/x/1/</td><script>window.hacked=1</script>/`
)

func textOf(selector string) string {
	return fmt.Sprintf("document.querySelector(%q).textContent", selector)
}

// cellsOf joins all cells but the first, of the row of a table that holds a text.
func cellsOf(table, text string) string {
	return fmt.Sprintf(`[...document.querySelectorAll("%s tr")].filter((row) => row.textContent.includes(%q))
		.map((row) => [...row.cells].slice(1).map((cell) => cell.textContent).join(" | "))[0]`, table, text)
}

// Set SCREENSHOTS to a directory to keep pictures of the page.
func TestStatusPageDuringALoadTest(t *testing.T) {
	t.Parallel()
	tab := browser.Open(t)
	neighbour, banned := harness.Serve(t), harness.Serve(t, "--store", "off")
	node := harness.Serve(t, "--rate-limit", "off", "--filter-ttl", "10m", "--max-subscribers", "200",
		"--peer", neighbour.TCP, "--peer", banned.TCP, "--store-peer", neighbour.TCP)
	load := harness.Run(t, "loadtest", "--node", node.TCP, "--quiet", "--duration", "5m",
		"--peers", "60", "--topics", "6", "--popularity", "skewed", "--rate", "20", "--queries", "10", "--preload", "200")

	longTopic := hostileTopic + strings.Repeat("W", 400)
	hostile := harness.Connect(t, node.WS, libp2p.UserAgent(hostileAgent))
	for range 1000 { // to be the busiest peer
		subscribe(t, hostile, longTopic)
	}
	var away *harness.Peer
	for range 5 { // to be among the most subscribed topics
		away = harness.Connect(t, node.TCP)
		subscribe(t, away, longTopic)
	}
	must(t, away.Close())
	harness.Eventually(t, "the peer to be gone", func() bool {
		return !strings.Contains(request{url: node.HTTP + "/admin/v1/peers"}.want(t, 200), away.ID().String())
	})
	hostile.Publish(t, harness.Topic{Pubsub: shard0, Content: longTopic}, []string{"waits for the peer"}, 95_000)

	tab.Visit(node.HTTP)
	tab.Await(textOf("#health") + ` === "Healthy"`)
	tab.Await(`parseInt(` + textOf("#peers") + `) > 60`)
	tab.Await(`[...document.querySelectorAll("#tree tr")].some((row) => / session$/.test(row.cells[0].textContent) && row.cells[1].textContent === "65")`)
	tab.Await(fmt.Sprintf(`document.querySelector('#lagging [title=%q]')?.closest("tr").textContent.includes("away")`, away.ID()))
	tab.Await(`document.querySelectorAll("#shards .bar").length > 1 && parseInt(` + textOf("#stored") + `) > 0`)
	for _, line := range []string{"#plot-pushes .series-0", "#plot-requests .series-0", "#plot-requests .series-1", "#plot-latency .series-1"} {
		tab.Await(fmt.Sprintf(`document.querySelector(%q).getBBox().height > 0`, strings.Replace(line, " ", " path", 1)))
	}
	tab.Await(`parseFloat(` + textOf("#memory") + `) > 10 && document.querySelector("#plot-cpu path.series-0").getBBox().height > 0`)
	tab.Await(cellsOf("#limits", "Subscribers") + ` === "66 | 200 | 33%"`)
	tab.Await(cellsOf("#relay-peers", idOf(neighbour)[len(idOf(neighbour))-10:]) + `?.startsWith("up | ")`)
	tab.Await(cellsOf("#store-peers", idOf(neighbour)[len(idOf(neighbour))-10:]) + `?.endsWith(" ago")`)
	peersOf(t, node, "ban", idOf(banned)).succeeds(t)
	tab.Await(cellsOf("#relay-peers", "it is banned") + `?.startsWith("down")`)
	stored := tab.Eval(textOf("#stored"))
	tab.Await(fmt.Sprintf("%s !== %q", textOf("#stored"), stored))

	tab.Await(fmt.Sprintf("%s.includes(%q)", textOf("#busiest"), `<img src=x onerror="window.hacked=1">\u{202e}\u{1b}[2J`))
	tab.Await(fmt.Sprintf("%s.includes(%q)", textOf("#topics"), longTopic))
	if got := tab.Eval(`[window.hacked, document.querySelectorAll("main img, main script").length]`); got != ",0" {
		t.Errorf("a peer's text became markup: %s", got)
	}

	backgrounds := map[string]bool{}
	for _, scheme := range []string{"light", "dark"} {
		for _, width := range []int{1280, 360} {
			tab.Emulate(width, scheme)
			backgrounds[tab.Eval("getComputedStyle(document.body).backgroundColor")] = true
			if got := tab.Eval("document.documentElement.scrollWidth"); got != fmt.Sprint(width) {
				t.Errorf("the page is %s pixels wide on a screen of %d", got, width)
			}
			if dir := os.Getenv("SCREENSHOTS"); dir != "" {
				tab.Screenshot(filepath.Join(dir, fmt.Sprintf("status-%s-%d.png", scheme, width)))
			}
		}
	}
	if len(backgrounds) != 2 {
		t.Errorf("light and dark have the backgrounds %v", backgrounds)
	}
	if len(tab.Errors) > 0 {
		t.Errorf("the page had errors: %q", tab.Errors)
	}
	for _, url := range tab.Requests {
		if !strings.HasPrefix(url, node.HTTP+"/") {
			t.Errorf("the page asked for %s", url)
		}
	}
	if got := tab.Eval(`(async () => { document.body.innerHTML = "<b>"; })().catch((error) => error.name)`); got != "TypeError" {
		t.Errorf("the page's policy lets markup in: %s", got)
	}
	if strings.Contains(node.Stderr(), "hacked") {
		t.Errorf("a peer's text reached the log:\n%s", node.Stderr())
	}

	load.Kill()
	node.Kill()
	tab.Await(textOf("#health") + ` === "No answer"`)
}

func TestABrowserNeedsTheTokenAndTheSameOrigin(t *testing.T) {
	t.Parallel()
	tab := browser.Open(t)

	guarded := harness.Serve(t, "--http-token", token, "--store-min-free", "1000PB")
	behindProxy := proxyTo(t, guarded, (*httputil.ProxyRequest).SetXForwarded)
	tab.Visit(strings.Replace(behindProxy, "://", "://operator:"+token+"@", 1) + "/") // as if typed at the browser's prompt
	tab.Await(textOf("#health") + ` === "Unhealthy" && ` + textOf("#problem") + `.includes("disk")`)

	node := harness.Serve(t)
	otherSite := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") }))
	defer otherSite.Close()
	const post = `{method: "POST", mode: %q, headers: {"Content-Type": "application/json"},
		body: '{"message": {"payload": "aGk=", "contentTopic": "/a/1/b/c"}}'}`
	fetch := func(url, options string) string {
		return tab.Eval(fmt.Sprintf(`fetch(%q, %s).then((response) => response.status, () => "blocked")`, url, options))
	}
	tab.Visit(otherSite.URL)
	for _, mode := range []string{"cors", "no-cors"} {
		read, wrote := fetch(node.HTTP+"/info", fmt.Sprintf("{mode: %q}", mode)), fetch(node.HTTP+"/lightpush/v3/message", fmt.Sprintf(post, mode))
		if read != "blocked" || wrote != "blocked" {
			t.Errorf("%s from another origin: reading gave %s, and posting %s", mode, read, wrote)
		}
	}
	request{url: node.HTTP + "/store/v3/messages"}.want(t, 200, `"messages":[]`)
	request{url: node.HTTP + "/metrics"}.want(t, 200, `{code="403",route="POST /lightpush/v3/message"} 1`, `{code="403",route="GET /info"} 2`)

	tab.Visit(strings.Replace(node.HTTP, "127.0.0.1", browser.ReboundName, 1) + "/info")
	wantIn(t, tab.Eval("document.body.textContent"), "answers only to localhost")
}
