// Package browser drives one tab of a headless Chromium, over the DevTools
// protocol on a pipe. The browser can reach nothing but 127.0.0.1.
package browser

import (
	"bufio"
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// ReboundName leads to 127.0.0.1 in the browser, as after a DNS rebinding.
const ReboundName = "rebound.test"

// object is the parameters of a DevTools call, which differ with each method.
type object = map[string]any

// Tab is a browser tab. Its methods fail the test, so call them from its goroutine.
type Tab struct {
	// Errors holds the uncaught exceptions and console errors so far, among them
	// every breach of a content security policy.
	Errors []string
	// Requests holds every URL that the tab has asked for.
	Requests []string

	t         testing.TB
	commands  *os.File
	replyPipe *os.File
	replies   *bufio.Reader
	session   string
	lastID    int
}

// Open starts the browser that $CHROMIUM names or PATH has. Without one it
// skips the test, or fails it in CI.
func Open(t testing.TB) *Tab {
	t.Helper()
	theirCommands, commands := pipe(t)
	replies, theirReplies := pipe(t)
	profile, err := os.MkdirTemp("", "chromium") // its children may still write as the test ends
	check(t, err)
	command := exec.Command(find(t), "--headless", "--remote-debugging-pipe", "--user-data-dir="+profile,
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server", "--hide-scrollbars",
		"--host-resolver-rules=MAP "+ReboundName+" 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		command.Args = append(command.Args, "--no-sandbox") // it does not start as root otherwise
	}
	command.ExtraFiles = []*os.File{theirCommands, theirReplies}
	check(t, cmp.Or(command.Start(), theirCommands.Close(), theirReplies.Close()))
	t.Cleanup(func() {
		_ = commands.Close() // at which the browser exits
		defer time.AfterFunc(10*time.Second, func() { _ = command.Process.Kill() }).Stop()
		_ = command.Wait()
		_ = os.RemoveAll(profile)
	})

	tab := &Tab{t: t, commands: commands, replyPipe: replies, replies: bufio.NewReader(replies)}
	target := tab.call("Target.createTarget", object{"url": "about:blank"}).TargetID
	tab.session = tab.call("Target.attachToTarget", object{"targetId": target, "flatten": true}).SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		tab.call(domain+".enable", object{})
	}
	return tab
}

func find(t testing.TB) string {
	t.Helper()
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	harness.Missing(t, "needs Chromium, on PATH or in $CHROMIUM")
	return ""
}

// Visit goes to url, and waits for the page to load.
func (tab *Tab) Visit(url string) {
	tab.t.Helper()
	tab.call("Page.navigate", object{"url": url})
	tab.Await(`document.readyState === "complete"`)
}

// Eval returns the value of a JavaScript expression, or of its promise, as text.
func (tab *Tab) Eval(expression string) string {
	tab.t.Helper()
	result := tab.call("Runtime.evaluate", object{"expression": "(async () => String(await (" + expression + ")))()", "awaitPromise": true})
	if result.ExceptionDetails != nil {
		tab.t.Fatalf("%s: %s", expression, result.ExceptionDetails)
	}
	return result.Result.Value
}

// Await waits until a JavaScript expression is truthy.
func (tab *Tab) Await(expression string) {
	tab.t.Helper()
	poll := time.NewTicker(100 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(harness.Patience); tab.Eval("!!("+expression+")") != "true"; <-poll.C {
		if time.Now().After(deadline) {
			tab.t.Fatalf("never true: %s\nerrors: %q\npage:\n%s", expression, tab.Errors, tab.Eval("document.body?.innerText"))
		}
	}
}

// Emulate sets the screen's width in CSS pixels, and the colour scheme: light or dark.
func (tab *Tab) Emulate(width int, scheme string) {
	tab.t.Helper()
	tab.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600})
	tab.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
	tab.Eval("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
}

// Screenshot saves the whole page as a PNG file.
func (tab *Tab) Screenshot(name string) {
	tab.t.Helper()
	check(tab.t, os.WriteFile(name, tab.call("Page.captureScreenshot", object{"captureBeyondViewport": true}).Data, 0o644))
}

// result has the fields of every result that a Tab reads.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
	ExceptionDetails    json.RawMessage
}

// call sends one command, and notes the events that come before its reply.
func (tab *Tab) call(method string, params object) result {
	tab.t.Helper()
	tab.lastID++
	command := object{"id": tab.lastID, "method": method, "params": params}
	if tab.session != "" {
		command["sessionId"] = tab.session
	}
	encoded, err := json.Marshal(command)
	check(tab.t, err)
	_, err = tab.commands.Write(append(encoded, 0))
	check(tab.t, cmp.Or(err, tab.replyPipe.SetReadDeadline(time.Now().Add(harness.Patience))))
	for {
		frame, err := tab.replies.ReadBytes(0)
		check(tab.t, err)
		var message struct {
			ID     int
			Method string
			Result result
			Error  json.RawMessage
			Params struct {
				Request          struct{ URL string }
				Entry            struct{ Level, Text string }
				ExceptionDetails json.RawMessage
			}
		}
		check(tab.t, json.Unmarshal(frame[:len(frame)-1], &message))
		switch {
		case message.Error != nil:
			tab.t.Fatalf("%s: %s", method, message.Error)
		case message.ID == tab.lastID:
			return message.Result
		case message.Method == "Network.requestWillBeSent":
			tab.Requests = append(tab.Requests, message.Params.Request.URL)
		case message.Method == "Runtime.exceptionThrown":
			tab.Errors = append(tab.Errors, string(message.Params.ExceptionDetails))
		case message.Params.Entry.Level == "error":
			tab.Errors = append(tab.Errors, message.Params.Entry.Text)
		}
	}
}

func pipe(t testing.TB) (read, write *os.File) {
	t.Helper()
	read, write, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { _, _ = read.Close(), write.Close() })
	return read, write
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("browser: %v", err)
	}
}
