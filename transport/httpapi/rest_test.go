package httpapi

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

var (
	someHash    = bytes.Repeat([]byte{0xa1}, messages.HashSize)
	someHashHex = strings.Repeat("a1", messages.HashSize)
)

func TestInfoAndVersion(t *testing.T) {
	s, _ := attached(t, Config{Version: "v1.2.3"})
	wantJSON(t, call{}.to(s, "/info"), 200, `{"listenAddresses": ["/ip4/127.0.0.1/tcp/60000/p2p/16Uiu2Node"]}`)
	if got := (call{}).to(s, "/version").Body.String(); got != "v1.2.3" {
		t.Errorf("version is %q", got)
	}
	wantText(t, call{}.to(s, "/debug/pprof/"), 404, "not found")
	wantText(t, call{}.to(s, "/lightpush/v3/message"), 405, "Not Allowed")
}

func TestStoreReply(t *testing.T) {
	s, node := attached(t, Config{})
	wantJSON(t, call{}.to(s, "/store/v3/messages"), 200, `{"requestId": "", "statusCode": 200, "statusDesc": "OK", "messages": []}`)

	node.service.page = &messages.Page{Next: &messages.Cursor{Hash: someHash}, Entries: []*messages.Entry{{
		PubsubTopic: "/waku/2/rs/0/1", Hash: someHash,
		Message: &messages.WakuMessage{Payload: []byte("hi"), ContentTopic: "/a/1/b/c", Meta: []byte{0xff}, Timestamp: 1700000000000000001},
	}}}
	page := `{"requestId": "", "statusCode": 200, "statusDesc": "OK", "paginationCursor": "0x%[1]s", "messages": [{"messageHash": "0x%[1]s"%s}]}`
	wantJSON(t, call{}.to(s, "/store/v3/messages"), 200, fmt.Sprintf(page, someHashHex, ""))
	wantJSON(t, call{}.to(s, "/store/v3/messages?includeData=true"), 200, fmt.Sprintf(page, someHashHex, `, "pubsubTopic": "/waku/2/rs/0/1",
		"message": {"payload": "aGk=", "contentTopic": "/a/1/b/c", "meta": "/w==", "version": 0, "timestamp": 1700000000000000001, "ephemeral": false}`))

	node.service.page, node.service.err = nil, messages.Failf(messages.Code_CODE_INVALID_CURSOR, "no such message")
	wantJSON(t, call{}.to(s, "/store/v3/messages"), 400, `{"requestId": "", "statusCode": 400, "statusDesc": "no such message", "messages": []}`)
}

func TestStoreParameters(t *testing.T) {
	s, node := attached(t, Config{})
	for parameters, want := range map[string]*messages.Query{
		"": {Forward: true, HashesOnly: true},
		"peerAddr=&cursor=&startTime=-1&pageSize=":                     {Forward: true, HashesOnly: true},
		"ascending=False&includeData=True&pageSize=4294967297":         {Limit: 100},
		"ascending=0&includeData=1&startTime=5&endTime=5&pageSize=-1":  {Start: 5, End: 6},
		"ascending=0&includeData=1&startTime=5&endTime=9&pageSize=7":   {Start: 5, End: 9, Limit: 7},
		"ascending=0&includeData=1&pubsubTopic=%252Fp&contentTopics=a": {PubsubTopic: "/p", ContentTopics: []string{"a"}},
		"ascending=0&includeData=1&contentTopics=%2Fa%2C/b%2541":       {ContentTopics: []string{"/a", "/b%41"}},
		fmt.Sprintf("ascending=0&includeData=1&hashes=0x%[1]s,%[1]s&cursor=0x%s", someHashHex, strings.ToUpper(someHashHex)): {
			Hashes: [][]byte{someHash, someHash}, Cursor: &messages.Cursor{Hash: someHash},
		},
	} {
		wantText(t, call{}.to(s, "/store/v3/messages?"+parameters), 200, "OK")
		if want.Peer, want.Address = "http:127.0.0.1", []byte{127, 0, 0, 1}; !proto.Equal(node.service.query, want) {
			t.Errorf("%s: asked %v, want %v", parameters, node.service.query, want)
		}
	}
	node.service.query = nil
	for parameters, cause := range map[string]string{
		"contentTopic=/a": "unknown parameter", "cursor=0xa1": "64 hex digits", "hashes=,": "no hash", "hashes=zz": "64 hex digits",
		"startTime=yesterday": "Unix nanoseconds", "startTime=9&endTime=5": "reversed", "pageSize=1.5": "whole number",
		"ascending=up": "true or false", "peerAddr=/ip4/198.51.100.7/tcp/1": "own history", "contentTopics=%zz": "malformed",
		"contentTopics=" + strings.Repeat("a,", 100) + "a": "too many content topics",
	} {
		wantText(t, call{}.to(s, "/store/v3/messages?"+parameters), 400, cause)
	}
	if node.service.query != nil {
		t.Errorf("a bad request reached the node as %v", node.service.query)
	}
}

func TestLargeRepliesAreBoundedInNumberAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, node := attached(t, Config{})
		node.service.hang = true
		for range maxBulkReplies {
			go func() { wantText(t, call{}.to(s, "/store/v3/messages"), 503, "deadline") }()
		}
		synctest.Wait()
		wantText(t, call{}.to(s, "/store/v3/messages"), 503, "in progress already")
		wantText(t, call{}.to(s, "/health"), 200, "READY")
		wantText(t, call{}.to(s, "/metrics"), 200, "wakurouter_http_requests_total")
		time.Sleep(nodeTimeout)
		synctest.Wait()
		wantJSON(t, call{}.to(s, "/admin/v1/peers"), 200, "[]")
	})
}

func TestLightpush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, node := attached(t, Config{})
		for body, want := range map[string]*messages.WakuMessage{
			validPush: {Payload: []byte("hi"), ContentTopic: "/app/1/chat/text", Timestamp: time.Now().UnixNano()},
			"\ufeff" + `{"message": {"payload": "-_8", "timestamp": "1700000000000000001", "extra": 1}}`: {
				Payload: []byte{0xfb, 0xff}, Timestamp: 1700000000000000001,
			},
			`{"message": {"payload": "+/8=", "timestamp": 1700000000000000001, "version": 2, "meta": "bQ==", "proof": "cA==", "ephemeral": true}}`: {
				Payload: []byte{0xfb, 0xff}, Timestamp: 1700000000000000001, Version: 2, Meta: []byte("m"), RateLimitProof: []byte("p"), Ephemeral: true,
			},
		} {
			wantJSON(t, call{body: body}.to(s, "/lightpush/v3/message"), 200, `{"relayPeerCount": 0, "messageHash": "0xabcd", "pubsubTopic": "/waku/2/rs/0/3"}`)
			if got := node.service.published.GetMessage(); !proto.Equal(got, want) {
				t.Errorf("%s: published %v, want %v", body, got, want)
			}
		}
		node.service.err = messages.Failf(messages.Code_CODE_UNSUPPORTED_TOPIC, "not served")
		wantJSON(t, call{body: `{"pubsubTopic": "/p", "message": {}}`}.to(s, "/lightpush/v3/message"), 421, `{"statusDesc": "not served"}`)
		if got := node.service.published.GetPubsubTopic(); got != "/p" {
			t.Errorf("published under %q", got)
		}
	})
}

func TestLightpushRefusals(t *testing.T) {
	s, node := attached(t, Config{})
	const path = "/lightpush/v3/message"
	for body, cause := range map[string]string{
		"{": "not valid JSON", validPush + "{}": "not valid JSON", "[]": "the body cannot be the JSON array", "{}": "has no",
		`{"message": {"payload": "hello, world"}}`: "payload is not base64", `{"message": {"timestamp": 1.5}}`: "timestamp is not",
		`{"message": {"version": -1}}`: "message.version", "{\"pubsubTopic\": \"caf\xe9\"}": "not UTF-8",
	} {
		wantText(t, call{body: body}.to(s, path), 400, cause)
	}
	wantText(t, call{body: validPush, headers: headers{"Content-Type": "text/plain"}}.to(s, path), 415, "application/json")
	sized := func(n int) string {
		return `{"message": {"payload": "` + base64.StdEncoding.EncodeToString(make([]byte, n)) + `"}}`
	}
	wantText(t, call{body: sized(2 * messages.MaxMessageSize)}.to(s, path), 413, "too large")
	if node.service.published != nil {
		t.Error("a bad request reached the node")
	}
	wantText(t, call{body: sized(messages.MaxMessageSize)}.to(s, path), 200, "relayPeerCount")
}

func TestAdminRoutes(t *testing.T) {
	s, node := attached(t, Config{})
	wantJSON(t, call{}.to(s, "/admin/v1/filter/subscriptions"), 200, "[]")
	node.peers = []*messages.Peer{{
		Id: "16Uiu2A", Address: "/ip4/198.51.100.7/tcp/1", Agent: "<b>\x1b[2J", Inbound: true, Shards: []uint32{3},
		Requests: 1, RefusedRequests: 2, Pushes: 3, BytesIn: 4, BytesOut: 5,
	}}
	node.subscribers = []*messages.Subscriber{{Peer: "16Uiu2A", Criteria: []*messages.Subscriber_Criterion{
		{PubsubTopic: "/p", ContentTopic: "/c", Dialect: messages.Dialect_DIALECT_FILTER},
		{PubsubTopic: "/p", ContentTopic: "/c", Dialect: messages.Dialect_DIALECT_LEGACY_FILTER},
	}}}
	wantJSON(t, call{}.to(s, "/admin/v1/peers"), 200, `[{"multiaddr": "/ip4/198.51.100.7/tcp/1/p2p/16Uiu2A", "protocols": [], "shards": [3],
		"connected": "Connected", "agent": "<b>\u001b[2J", "origin": "UnknownOrigin", "score": 0, "inbound": true,
		"usage": {"requests": 1, "refusedRequests": 2, "pushes": 3, "bytesIn": 4, "bytesOut": 5}}]`)
	wantJSON(t, call{}.to(s, "/admin/v1/filter/subscriptions"), 200,
		`[{"peerId": "16Uiu2A", "filterCriteria": [{"pubsubTopic": "/p", "contentTopic": "/c"}]}]`)
}

func TestPeersTextIsSafeToPrintInATerminal(t *testing.T) {
	s, node := attached(t, Config{})
	const agent = "\x1b[2J\u009b2J\x7f\u202e\U000e0041é"
	node.peers = []*messages.Peer{{Agent: agent}}
	wantText(t, call{}.to(s, "/admin/v1/peers"), 200, `"\u001b[2J\u009b2J\u007f\u202e\udb40\udc41é"`)
}

func FuzzParseQuery(f *testing.F) {
	f.Add("pubsubTopic=%252Fp&contentTopics=a,b&startTime=1&endTime=2&pageSize=500&ascending=no&includeData=1")
	f.Add("hashes=0x" + someHashHex + "&cursor=" + someHashHex)
	f.Fuzz(func(t *testing.T, rawQuery string) {
		query, err := parseQuery(rawQuery)
		if err != nil {
			return
		}
		if _, err := proto.Marshal(query); err != nil || query.GetLimit() > messages.MaxPageSize || query.GetStart() < 0 {
			t.Errorf("accepted %v: %v", query, err)
		}
	})
}

func FuzzParsePublish(f *testing.F) {
	f.Add([]byte(validPush))
	f.Add([]byte(`{"pubsubTopic": "\ud800", "message": {"payload": "-_8", "timestamp": "5", "meta": "", "proof": null}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		given, err := parseJSON[pushRequest](body)
		request := &messages.Publish{PubsubTopic: given.PubsubTopic}
		if err == nil {
			request.Message, err = given.Message.decode()
		}
		if err != nil {
			return
		}
		if _, err := proto.Marshal(request); err != nil {
			t.Errorf("accepted %v: %v", request, err)
		}
	})
}
