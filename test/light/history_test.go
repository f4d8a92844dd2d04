package light_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func storeAt(t *testing.T, node *supervisor.Node, at time.Time, contentTopic, payload string) *messages.Published {
	t.Helper()
	published, err := node.Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte(payload), Timestamp: at.UnixNano()})
	must(t, err)
	return published
}

func TestHistoryFlags(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	now := time.Now()
	storeAt(t, node, time.Date(2025, 3, 1, 12, 0, 0, 0, time.UTC), chat, "march")
	days := storeAt(t, node, now.Add(-72*time.Hour), chat, "days")
	storeAt(t, node, now.Add(-3*time.Hour), "/other/1/news/proto", "hours")
	storeAt(t, node, now.Add(-time.Minute), chat, "minute")

	for flags, want := range map[string]string{
		"":                                      "march days hours minute",
		chat:                                    "march days minute",
		"--reverse --count 3 --page-size 2":     "minute hours days",
		"--since 48H":                           "hours minute",
		"--since 7d --until 2h":                 "days hours",
		"--since 2025-03-01 --until 2025-03-02": "march",
		"--until 2025-03-01T13:00:00+01:00":     "",
		"--dialect beta4 --since 7d":            "days hours minute",
		"--dialect beta3 --until 2h -r":         "hours days march",
		"--dialect beta2 --page-size 1":         "march days hours minute",
		"--dialect beta2-old " + chat:           "march days minute",
		"--pubsub-topic " + days.PubsubTopic:    "march days minute",
		fmt.Sprintf("--hash 0x%x", days.Hash):   "days",
	} {
		wantLines(t, plain.succeeds(t, append([]string{"history", "--node", node.Addrs()[0]}, strings.Fields(flags)...)...), strings.Fields(want)...)
	}
}

func TestHistoryMergesNodesWithHoles(t *testing.T) {
	t.Parallel()
	limited := supervisor.Config{Network: transport.Config{Rates: transport.Rates{Store: transport.Rate{Count: 1, Per: 200 * time.Millisecond}}}}
	a, b := harness.Embed(t, limited), harness.Embed(t, supervisor.Config{})
	began := time.Now().Add(-time.Hour)
	var want []string
	for i := range 330 {
		want = append(want, strconv.Itoa(i))
		for hole, node := range []*supervisor.Node{a, b} {
			if i%3 != hole {
				storeAt(t, node, began.Add(time.Duration(i)), chat, want[i])
			}
		}
	}
	args := []string{"history", "--node", a.Addrs()[0], "--node", b.Addrs()[1], chat}
	wantLines(t, plain.succeeds(t, args...), want...)
	wantLines(t, plain.succeeds(t, append(args, "--dialect", "beta4")...), want...)

	must(t, a.Shutdown(t.Context()))
	if printed := plain.fails(t, "may be incomplete: cannot connect to 127.0.0.1:", args...); strings.Count(printed, "\n") != 220 {
		t.Errorf("the node that is up has 220 messages, and it printed %d", strings.Count(printed, "\n"))
	}
}

func TestHistoryFromMailservers(t *testing.T) {
	t.Parallel()
	var urls []string
	var sent []mail.Envelope
	key := mail.KeyFromPassword("open sesame")
	for i := range 2 {
		node := harness.Embed(t, supervisor.Config{})
		identity, err := node.Identity().Raw()
		must(t, err)
		server, err := mail.Listen(mail.Config{Address: "127.0.0.1:0", PrivateKey: identity, Key: key}, node.Service())
		must(t, err)
		t.Cleanup(func() { _ = server.Close() })
		poster, err := mail.Dial(t.Context(), server.URL(), mail.ClientConfig{})
		must(t, err)
		envelope, err := poster.Post(t.Context(), mail.Topic{0xaa, 0xbb, 0xcc, byte(i)}, fmt.Append(nil, "letter ", i), time.Minute)
		must(t, err)
		must(t, poster.Close())
		urls, sent = append(urls, server.URL()), append(sent, envelope)
	}
	keyed := command{env: []string{"WAKUROUTER_MAIL_PASSWORD=open sesame"}}
	all := []string{"history", "--node", urls[0], "--node", urls[1], "--node", urls[0]}
	if got := records(t, keyed.succeeds(t, append(all, "--json")...)); len(got) != 2 || got[0].Text == got[1].Text {
		t.Errorf("got %+v, want each letter once", got)
	}
	got := records(t, keyed.succeeds(t, append(all, "--json", "0xaabbcc01", "--since", "1h")...))
	if len(got) != 1 || got[0].MessageHash != fmt.Sprintf("0x%x", sent[1].Hash()) || got[0].ContentTopic != "/waku/1/0xaabbcc01/rfc26" {
		t.Errorf("got %+v, want the second letter", got)
	}
	wantLines(t, keyed.succeeds(t, append(all, "--until", sent[0].Sent().Format(time.RFC3339))...))

	proxy := startProxy(t, "")
	hidden := strings.Replace(urls[0], "127.0.0.1", hiddenName, 1)
	wantLines(t, plain.succeeds(t, "history", "--node", hidden, "--proxy", "socks5://"+proxy.address, "--mail-password-file", fileWith(t, "\ufeffopen sesame\r\n")), "letter 0")
	if asked := proxy.asked(); len(asked) != 1 || !strings.HasPrefix(asked[0], hiddenName) {
		t.Errorf("the proxy was asked for %v", asked)
	}

	plain.fails(t, "key", "history", "--node", urls[0], "--mail-password", "wrong")
	keyed.fails(t, "not a Waku v1 topic", "history", "--node", urls[0], chat)
	keyed.fails(t, "no --reverse", "history", "--node", urls[0], "--reverse")
}
