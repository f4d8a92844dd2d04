package operating

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

// pollFor polls until it has as many payloads as it wants, and compares them.
func pollFor(t *testing.T, url string, want ...string) {
	t.Helper()
	var got []string
	harness.Eventually(t, "polled messages", func() bool {
		for _, m := range decode[[]struct{ Payload []byte }](t, request{url: url}.want(t, 200)) {
			got = append(got, string(m.Payload))
		}
		return len(got) >= len(want)
	})
	if !slices.Equal(got, want) {
		t.Fatalf("polled %q, want %q", got, want)
	}
}

func TestRelayRoutes(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{})
	subscriptions, shard := node.url+"/relay/v1/subscriptions", node.url+"/relay/v1/messages/"+url.PathEscape(shard0)
	const hi = `{"payload":"aGk=","contentTopic":"/app/1/chat/text","meta":"bQ==","version":1,"timestamp":1,"ephemeral":true,"proof":""}`

	node.say("before any subscription")
	pollFor(t, shard, "before any subscription")
	request{url: subscriptions, body: `["` + shard0 + `"]`}.want(t, 200, "OK")
	request{url: shard, body: hi}.want(t, 200, "OK")
	harness.Eventually(t, "the message", func() bool { return request{url: shard}.want(t, 200) == "["+hi+"]\n" })
	node.say("1", "2")
	request{method: http.MethodHead, url: shard}.want(t, 200)
	pollFor(t, node.url+"/relay/v1/messages"+shard0, "1", "2") // as nginx passes it on
	request{method: http.MethodDelete, url: subscriptions, body: `["` + shard0 + `"]`}.want(t, 200, "OK")
	request{url: shard}.want(t, 404)

	auto := node.url + "/relay/v1/auto/"
	request{url: auto + "messages/" + url.PathEscape(chat)}.want(t, 404)
	request{url: auto + "subscriptions", body: `["` + chat + `"]`}.want(t, 200, "OK")
	request{url: auto + "messages", body: `{"payload": "bm8=", "contentTopic": "/app/1/other/text"}`}.want(t, 200, "OK")
	request{url: auto + "messages", body: `{"payload": "aGk=", "contentTopic": "` + chat + `"}`}.want(t, 200, "OK")
	pollFor(t, auto+"messages/"+url.PathEscape(chat), "hi")
	request{method: http.MethodDelete, url: auto + "subscriptions", body: `["` + chat + `"]`}.want(t, 200, "OK")
	if left := node.Subscribers(); len(left) > 0 && len(left[0].GetCriteria()) > 0 {
		t.Errorf("still subscribed: %v", left)
	}

	for body, cause := range map[string]string{`["waku/1"]`: "reserved", `[""]`: "empty", `["/waku/2/rs/9/9"]`: "does not serve", `{}`: "JSON object"} {
		request{url: subscriptions, body: body}.want(t, 400, cause)
	}
	request{url: node.url + "/relay/v1/messages/waku%2F1"}.want(t, 404)
	request{url: node.url + "/relay/v1/messages/waku%2F1", body: hi}.want(t, 400)
	request{url: auto + "subscriptions", body: `["chat"]`}.want(t, 400, "/application/version/name/encoding")
	request{url: shard, body: `{"contentTopic": "c", "payload": "` + strings.Repeat("A", 210_000) + `"}`}.want(t, 400, "too large")
}

func TestFilterRoutes(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{})
	subscriptions, polled := node.url+"/filter/v2/subscriptions", node.url+"/filter/v2/messages/"+url.PathEscape(chat)
	const criteria = `{"requestId": "r", "pubsubTopic": "` + shard0 + `", "contentFilters": ["` + chat + `"]}`
	request{url: subscriptions + "/ping"}.want(t, 404, `{"requestId":"ping","statusDesc":"NOT_FOUND: peer has no subscriptions"}`)
	request{url: polled}.want(t, 400, "Not subscribed")
	request{url: subscriptions, body: criteria}.want(t, 200, `{"requestId":"r","statusDesc":"OK"}`)
	request{method: http.MethodPut, url: subscriptions, body: `{"requestId": "r", "contentFilters": ["/app/1/more/text"]}`}.want(t, 200)
	request{url: subscriptions + "/ping"}.want(t, 200)

	push := func(pubsubTopic, payload string) {
		body := fmt.Sprintf(`{"pubsubTopic": %q, "message": {"payload": %q, "contentTopic": %q}}`, pubsubTopic, payload, chat)
		request{url: node.url + "/lightpush/v1/message", body: body}.want(t, 200, "OK")
	}
	push("/waku/2/rs/0/1", "bm8=")
	push(shard0, "aGk=")
	pollFor(t, polled, "hi")

	request{method: http.MethodDelete, url: subscriptions, body: criteria}.want(t, 200)
	request{method: http.MethodDelete, url: subscriptions, body: criteria}.want(t, 404)
	request{url: polled}.want(t, 400)
	request{method: http.MethodDelete, url: subscriptions + "/all", body: `{"requestId": "all"}`}.want(t, 200, `"all"`)
	request{url: subscriptions + "/ping"}.want(t, 404)
	request{url: subscriptions, body: `{"requestId": "r"}`}.want(t, 400, "BAD_REQUEST: contentFilters")
	request{url: subscriptions, body: `{"pubsubTopic": "waku/1", "contentFilters": ["c"]}`}.want(t, 400, "reserved")
	request{url: subscriptions + "/ping"}.want(t, 404)

	request{url: subscriptions, body: criteria}.want(t, 200)
	push(shard0, "YWdhaW4=")
	pollFor(t, polled, "again")
}

func TestStoreV1Pages(t *testing.T) {
	t.Parallel()
	node, base := mount(t, supervisor.Config{}, httpapi.Config{}), time.Now().UnixNano()
	var sent []string
	for i := range 25 {
		sent = append(sent, strconv.Itoa(i))
		node.send(&messages.WakuMessage{ContentTopic: chat, Payload: []byte(sent[i]), Timestamp: base + int64(i)})
	}
	read := func(query string) (payloads []string, cursor string) {
		page := decode[struct {
			Messages []struct{ Payload []byte }
			Cursor   *struct {
				SenderTime, StoreTime int64
				Digest                struct{ Data string }
			}
		}](t, request{url: node.url + "/store/v1/messages?" + query}.want(t, 200))
		for _, m := range page.Messages {
			payloads = append(payloads, string(m.Payload))
		}
		if c := page.Cursor; c != nil { // the digest as a shell script would paste it
			cursor = fmt.Sprintf("&senderTime=%d&storeTime=%d&digest=%s", c.SenderTime, c.StoreTime, c.Digest.Data)
		}
		return payloads, cursor
	}
	for _, ascending := range []bool{true, false} {
		var got []string
		for cursor, more := "", true; more && len(got) <= len(sent); more = cursor != "" {
			var page []string
			page, cursor = read(fmt.Sprint("pageSize=2&ascending=", ascending, cursor))
			if ascending {
				got = append(got, page...)
			} else {
				got = append(page, got...)
			}
		}
		if !slices.Equal(got, sent) {
			t.Errorf("ascending=%v paged through %q", ascending, got)
		}
	}
	for query, want := range map[string][]string{
		"pageSize=-1": sent[:20],
		fmt.Sprintf("startTime=%d&endTime=%[1]d", base+3):    sent[3:4],
		fmt.Sprintf("startTime=%d&endTime=%d", base, base+1): sent[:2],
	} {
		if got, _ := read(query); !slices.Equal(got, want) {
			t.Errorf("%s gave %q", query, got)
		}
	}
	request{url: fmt.Sprintf("%s/store/v3/messages?includeData=true&startTime=%d&endTime=%[2]d", node.url, base+3)}.want(t, 200, `"payload":"Mw=="`)
	request{url: node.url + "/store/v1/messages?pubsubTopic=waku/1"}.want(t, 400, "reserved")
	request{url: node.url + "/store/v1/messages?senderTime=5"}.want(t, 400, "digest")
}

func TestPeerViews(t *testing.T) {
	t.Parallel()
	idOf := func(node *supervisor.Node) string { return node.Addrs()[0][strings.LastIndex(node.Addrs()[0], "/")+1:] }
	other := mount(t, supervisor.Config{Cluster: messages.Cluster{PubsubTopics: []string{shard0}}}, httpapi.Config{})
	node := mount(t, supervisor.Config{Network: transport.Config{Peers: other.Addrs()[:1]}}, httpapi.Config{})
	light := harness.Connect(t, node.Addrs()[0])
	admin, id := node.url+"/admin/v1/", idOf(other.Node)
	for _, view := range []string{"peers/mesh/on/0", "peers/mesh", "peers/relay/on/0", "peers/relay", "peers/connected/on/0", "peers/service"} {
		harness.Eventually(t, view, func() bool { return strings.Contains(request{url: admin + view}.want(t, 200), id) })
		if body := (request{url: admin + view}).want(t, 200); strings.Contains(body, light.ID().String()) {
			t.Errorf("%s has the light peer: %s", view, body)
		}
	}
	request{url: admin + "peers/relay/on/1"}.want(t, 200, `{"shard":1,"peers":[]}`)
	request{url: admin + "peers/mesh/on/65536"}.want(t, 400, "65535")
	harness.Eventually(t, "the light peer", func() bool { return len(node.Peers()) == 2 })
	request{url: admin + "peers/connected"}.want(t, 200, id, light.ID().String())
	request{url: admin + "peers/stats"}.want(t, 200, `"Total peers":2`, `"Relay peers":{"0":1,"1":0`, `"Total mesh peers":1`)
	request{url: admin + "peer/" + id}.want(t, 200, `"origin":"Static"`)
	request{url: admin + "peer/" + light.ID().String()}.want(t, 200, `"origin":"UnknownOrigin"`)
	request{url: admin + "peer/" + idOf(node.Node)}.want(t, 404)
	request{url: admin + "peer/nobody"}.want(t, 400, "not a peer id")

	// A peer that the node dialled because it had heard of it is not static.
	hub := harness.Embed(t, supervisor.Config{Network: transport.Config{Peers: []string{other.ENR()}}})
	harness.Eventually(t, "the hub's peer", func() bool { return len(hub.Peers()) == 1 })
	seeker := mount(t, supervisor.Config{Network: transport.Config{EntryNodes: hub.Addrs()[:1], AskForPeers: true}}, httpapi.Config{})
	harness.Eventually(t, "a discovered peer", func() bool {
		_, body := request{url: seeker.url + "/admin/v1/peer/" + id}.do(t)
		return strings.Contains(body, `"origin":"PeerExchange"`)
	})
}

// Nodes that share a database may repeat a message after a break, but miss none.
func TestAStreamResumesOnASharedDatabase(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t).NewDatabase(t)
	start := func() *mounted {
		backend, err := postgres.Open(t.Context(), database, postgres.Options{})
		must(t, err)
		t.Cleanup(func() { must(t, backend.Close()) })
		return mount(t, supervisor.Config{Store: backend}, httpapi.Config{})
	}
	node, other := start(), start()
	stream := listen(t, node.url+chatLive, "")
	for round := range 3 {
		stream.close()
		owed := map[string]bool{fmt.Sprint("here ", round): true, fmt.Sprint("there ", round): true, fmt.Sprint("live ", round): true}
		node.say(fmt.Sprint("here ", round))
		other.say(fmt.Sprint("there ", round))
		stream = listen(t, node.url+chatLive, stream.id)
		other.say(fmt.Sprint("live ", round))
		for len(owed) > 0 {
			got := stream.next()
			if delete(owed, got.text); got.kind != "message" {
				t.Fatalf("got %v", got)
			}
		}
	}
	listen(t, other.url+chatLive, stream.id).want("gap:unknown_id")
}
