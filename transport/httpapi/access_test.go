package httpapi

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/transport"
)

const (
	token     = "0123456789abcdef"
	elsewhere = "198.51.100.7:40000"
	validPush = `{"message": {"payload": "aGk=", "contentTopic": "/app/1/chat/text"}}`
)

type headers = map[string]string

func TestWhoMayUseTheRoutes(t *testing.T) {
	bearer := headers{"Authorization": "Bearer " + token}
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:"+token))
	for name, test := range map[string]struct {
		token        string
		call         call
		want, health int
	}{
		"this machine":               {"", call{}, 200, 200},
		"this machine, IPv6":         {"", call{from: "[::1]:40000", host: "[::1]:8645"}, 200, 200},
		"an SSH tunnel":              {"", call{host: "LocalHost:9000"}, 200, 200},
		"the page itself":            {"", call{headers: headers{"Origin": "http://127.0.0.1:8645", "Sec-Fetch-Site": "same-origin"}}, 200, 200},
		"another machine":            {"", call{from: elsewhere, host: "node.example"}, 403, 200},
		"another, posing as this":    {"", call{from: elsewhere, headers: headers{"X-Forwarded-For": "127.0.0.1"}}, 403, 200},
		"another, any token":         {"", call{from: elsewhere, headers: headers{"Authorization": "Bearer "}}, 403, 200},
		"a proxy that says so":       {"", call{headers: headers{"X-Real-IP": "198.51.100.7"}}, 403, 200},
		"a rebound name":             {"", call{host: "evil.example:8645", headers: headers{"Origin": "http://evil.example:8645"}}, 403, 403},
		"a rebound lookalike":        {"", call{host: "localhost.evil.example"}, 403, 403},
		"another origin":             {"", call{headers: headers{"Origin": "https://evil.example"}}, 403, 403},
		"another local port":         {"", call{headers: headers{"Sec-Fetch-Site": "same-site"}}, 403, 403},
		"a sandboxed frame":          {"", call{headers: headers{"Origin": "null"}}, 403, 403},
		"a script tag":               {"", call{headers: headers{"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}}, 403, 403},
		"token: bearer":              {token, call{from: elsewhere, host: "node.example", headers: bearer}, 200, 200},
		"token: password":            {token, call{from: elsewhere, headers: headers{"Authorization": basic}}, 200, 200},
		"token: through a proxy":     {token, call{host: "node.example", headers: bearer}, 200, 200},
		"token: missing":             {token, call{from: elsewhere}, 401, 200},
		"token: wrong":               {token, call{from: elsewhere, headers: headers{"Authorization": "Bearer " + token[1:]}}, 401, 200},
		"token: a silent proxy":      {token, call{}, 401, 200},
		"token: another origin, too": {token, call{headers: headers{"Authorization": basic, "Origin": "https://evil.example"}}, 403, 403},
	} {
		t.Run(name, func(t *testing.T) {
			s, node := attached(t, Config{Token: test.token, Debug: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})})
			for _, path := range []string{
				"/", "/page/status.js", "/status", "/metrics", "/info", "/version", "/debug/v1/info", "/debug/v1/version",
				"/store/v3/messages", "/admin/v1/peers", "/admin/v1/filter/subscriptions", "/debug/pprof/heap",
			} {
				w := test.call.to(s, path)
				if w.Code != test.want || w.Header().Get("Access-Control-Allow-Origin") != "" {
					t.Errorf("%s: got %d %v, want %d", path, w.Code, w.Header(), test.want)
				}
				if prompts := strings.HasPrefix(w.Header().Get("WWW-Authenticate"), "Basic "); prompts != (test.want == 401) {
					t.Errorf("%s: a browser would ask for the token: %v", path, prompts)
				}
			}
			if got := test.call.to(s, "/health").Code; got != test.health {
				t.Errorf("/health: got %d, want %d", got, test.health)
			}
			test.call.body = validPush
			got := test.call.to(s, "/lightpush/v3/message").Code
			if published := node.service.published != nil; got != test.want || published != (test.want == 200) {
				t.Errorf("publish: got %d, want %d; published: %v", got, test.want, published)
			}
		})
	}
}

func TestALinkFromElsewhereOpensOnlyThePage(t *testing.T) {
	s, _ := attached(t, Config{})
	link := call{headers: headers{"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}}
	wantText(t, link.to(s, "/"), 200, "<title>wakurouter")
	wantText(t, link.to(s, "/admin/v1/peers"), 403, "another origin")
	link.headers["Sec-Fetch-Dest"] = "iframe"
	wantText(t, link.to(s, "/"), 403, "another origin")
}

func TestHealthIsNoWayToOtherRoutes(t *testing.T) {
	s, _ := attached(t, Config{Token: token})
	for _, path := range []string{"/health/../info", "/health/", "/health%2f..%2finfo"} {
		wantText(t, call{from: elsewhere}.to(s, path), 401, "token")
	}
}

func TestAShortTokenIsRefused(t *testing.T) {
	if _, err := newServer(Config{Token: "secret"}); err == nil || !strings.Contains(err.Error(), "16 characters") {
		t.Errorf("got %v", err)
	}
}

func TestEachClientHasARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := attached(t, Config{Token: token, Rate: transport.Rate{Count: 10, Per: 2 * time.Second}})
		client := call{from: elsewhere, headers: headers{"Authorization": "Bearer " + token}}
		for range 50 {
			wantText(t, call{from: elsewhere}.to(s, "/version"), 401, "token")
		}
		for range 10 {
			wantText(t, client.to(s, "/version"), 200, "unknown")
		}
		refusal := client.to(s, "/version")
		wantText(t, refusal, 429, "too many")
		if refusal.Header().Get("Retry-After") == "" {
			t.Error("no Retry-After")
		}
		wantText(t, client.to(s, "/health"), 200, "READY")
		wantText(t, call{from: "198.51.100.8:1", headers: client.headers}.to(s, "/version"), 200, "unknown")
		time.Sleep(time.Second)
		wantText(t, client.to(s, "/version"), 200, "unknown")

		unlimited, _ := attached(t, Config{Rate: transport.Rate{Count: 1, Per: time.Hour}, NoRateLimit: true})
		for range 1000 {
			wantText(t, call{}.to(unlimited, "/version"), 200, "unknown")
		}
	})
}
