package httpapi

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/transport"
)

func TestOriginsAreReadAsBrowsersWriteThem(t *testing.T) {
	got, err := parseOrigins("HTTPS://App.Example:443/, http://localhost:5173,http://[::1]:80 https://bücher.example,tauri://localhost")
	if want := []string{"https://app.example", "http://localhost:5173", "http://[::1]", "https://xn--bcher-kva.example", "tauri://localhost"}; !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for text, cause := range map[string]string{
		"*": "wildcard", "http://localhost:*": "wildcard", "null": "scheme", "app.example": "scheme", "localhost:5173": "scheme", "https://app.example/chat": "more than",
	} {
		if err := CheckOrigins(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestOnlyNamedOriginsGetIn(t *testing.T) {
	s, _ := attached(t, Config{AllowOrigins: "https://app.example"})
	for _, c := range []struct {
		method, origin, path string
		status               int
	}{
		{"GET", "https://app.example", "/info", 200},
		{"OPTIONS", "https://app.example", "/relay/v1/subscriptions", 204},
		{"GET", "https://app.example", "/admin/v1/peers", 403},
		{"OPTIONS", "https://app.example", "/admin/v1/peers", 403},
		{"GET", "https://app.example", "/metrics", 403},
		{"GET", "http://app.example", "/info", 403},
		{"GET", "https://app.example.test", "/info", 403},
		{"OPTIONS", "https://app.example:8443", "/info", 403},
		{"GET", "null", "/info", 403},
	} {
		r, w := httptest.NewRequest(c.method, "http://127.0.0.1:8645"+c.path, nil), httptest.NewRecorder()
		r.RemoteAddr, r.Header = "127.0.0.1:1", http.Header{"Origin": {c.origin}, "Sec-Fetch-Site": {"cross-site"}}
		s.http.Handler.ServeHTTP(w, r)
		if allowed := w.Header().Get("Access-Control-Allow-Origin"); w.Code != c.status || (allowed == c.origin) != (c.status != 403) {
			t.Errorf("%+v: got %d, and allows %q", c, w.Code, allowed)
		}
	}
	remote := call{from: "192.0.2.1:1", headers: map[string]string{"Origin": "https://app.example"}}
	wantText(t, remote.to(s, "/info"), 403, "needs a token")
}

func TestAKeyOpensOnlyItsOwnStream(t *testing.T) {
	const token = "0123456789abcdef"
	s, _ := attached(t, Config{Token: token})
	key := "&key=" + liveRequest{contentTopics: []string{"a", "b"}}.keyUnder(token)
	wantText(t, call{headers: map[string]string{"Authorization": "Bearer " + token}}.to(s, "/live/v1/key?contentTopics=b,a"), 200, key[len("&key="):])
	wantText(t, call{}.to(s, livePath+"?contentTopics=b,a&lastEventId=x"+key), 400, "not the id") // so it was let in
	for _, target := range []string{
		livePath + "?contentTopics=a,b", livePath + "?contentTopics=a" + key, livePath + "?contentTopics=a,b&contentTopics=c" + key, livePath + "?" + key,
		livePath + "?contentTopics=a,b&pubsubTopic=p" + key, "/store/v3/messages?contentTopics=a,b" + key, "/live/v1/key?contentTopics=a,b" + key,
	} {
		wantText(t, call{}.to(s, target), 401, "token")
	}
}

// As from a script whose variable is not set.
func TestAnEmptyTopicGetsNoKeyToEveryTopic(t *testing.T) {
	const token = "0123456789abcdef"
	s, _ := attached(t, Config{Token: token})
	operator := call{headers: map[string]string{"Authorization": "Bearer " + token}}
	for _, query := range []string{"contentTopics=", "contentTopics", "pubsubTopic=p&contentTopics=", "pubsubTopic=&contentTopics=a"} {
		wantText(t, operator.to(s, "/live/v1/key?"+query), 400, "is empty")
	}
	wantText(t, operator.to(s, "/live/v1/key"), 200, "key=")
}

func TestEventSourceIsNotMadeToGiveUp(t *testing.T) {
	s := unattached(t, Config{Rate: transport.Rate{Count: 2, Per: time.Hour}})
	eventSource := call{headers: map[string]string{"Accept": eventStreamType}}
	wantText(t, call{}.to(s, livePath), 503, "starting")
	wantText(t, eventSource.to(s, livePath), 200, "retry: 1000\nevent: end\n"+`data: {"reason":"unavailable","text":"the node is starting"}`+"\n\n")
	wantText(t, eventSource.to(s, livePath), 200, "too many requests")
	wantText(t, eventSource.to(s, "/info"), 429, "too many requests")
}
