package js_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func publishOverHTTP(t *testing.T, node *harness.Served, topic, label string) {
	t.Helper()
	body := fmt.Sprintf(`{"message": {"contentTopic": %q, "payload": %q}}`, topic, base64.StdEncoding.EncodeToString([]byte(label)))
	response, err := http.Post(node.HTTP+"/lightpush/v3/message", "application/json", strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}
}

func TestSDKMakesACursorOfWhatWeStamped(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	node := harness.Serve(t)
	c := startClient(t, "sdk", node.WS, "0")
	c.do(t, command{Op: "subscribe", Topic: chat})
	publishOverHTTP(t, node, chat, "over HTTP")
	for _, args := range [][]string{{"by command"}, {"dated now", "--timestamp", "now"}} {
		if code := harness.Run(t, append([]string{"publish", "--node", node.TCP, chat}, args...)...).Wait(t); code != 0 {
			t.Fatalf("publish exited with %d", code)
		}
	}
	publishOverHTTP(t, node, chat, "twin")
	publishOverHTTP(t, node, chat, "twin")
	sent := []string{"over HTTP", "by command", "dated now", "twin", "twin"}
	expect(t, c.do(t, command{Op: "receive", Count: len(sent)}), sent)
	for i, label := range sent[:3] {
		expect(t, c.do(t, command{Op: "history", Topic: chat, Forward: true, After: label}), sent[i+1:])
	}
}

func TestSDKAsksForEachDaySince1970(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	const day = 24 * time.Hour
	node := harness.Serve(t, "--retention-age", "off")
	c := startClient(t, "sdk", node.WS, "0")
	sent, began := labels("message", 10), time.Now()
	c.do(t, command{Op: "publish", Topic: chat, Labels: sent, TimeMs: began.Add(-3600 * day).UnixMilli(), StepMs: (400 * day).Milliseconds()})
	// Each part is within the test's patience on a slow machine. It ends a moment late,
	// because the SDK leaves out the last piece of a long range.
	var got []string
	for start, part := int64(0), (1000 * day).Milliseconds(); start < began.UnixMilli(); start += part {
		got = append(got, c.do(t, command{Op: "history", Topic: chat, Forward: true, Since1970: start == 0, StartMs: start, EndMs: start + part + 1})...)
	}
	expect(t, got, sent)
	asked := harness.Metric(t, node.Metrics(t), "wakurouter_requests_total", "store", "200")
	if t.Logf("%v queries in %v", asked, time.Since(began)); asked < 20_000 {
		t.Errorf("the client made only %v queries", asked)
	}
}

func TestSDKCarriesItsLargestMessage(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	node := harness.Serve(t, "--max-message-size", "2MiB")
	c := startClient(t, "sdk", node.WS, "0")
	c.do(t, command{Op: "subscribe", Topic: files})
	sent := labels("file", 4)
	c.do(t, command{Op: "publish", Topic: files, Labels: sent, TimeMs: time.Now().Add(-time.Minute).UnixMilli(), StepMs: 1, Size: 1<<20 - 100})
	expect(t, c.do(t, command{Op: "receive", Count: len(sent)}), sent)

	larger := labels("larger than it can send", 2)
	for _, label := range larger {
		publishOverHTTP(t, node, files, label+strings.Repeat(" ", 2<<20-100))
	}
	expect(t, c.do(t, command{Op: "receive", Count: len(larger)}), larger)
	expect(t, c.do(t, command{Op: "history", Topic: files, Forward: true}), append(sent, larger...))
}
