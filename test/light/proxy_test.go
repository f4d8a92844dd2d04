package light_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/ports"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// hiddenName is under a domain that is reserved never to resolve.
const hiddenName = "node.invalid"

// secureNode listens on TCP, WebSocket and secure WebSocket, the last with a
// certificate for 127.0.0.1.
func secureNode(t *testing.T) (*supervisor.Node, *x509.Certificate) {
	web := httptest.NewTLSServer(nil)
	web.Close()
	const loopback = "/ip4/127.0.0.1/tcp/0"
	return harness.Embed(t, supervisor.Config{Network: transport.Config{
		Listen: []string{loopback, loopback + "/ws", loopback + "/wss"},
		TLS:    &tls.Config{Certificates: web.TLS.Certificates},
	}}), web.Certificate()
}

// countLookups replaces the process's resolver with one that asks nobody.
func countLookups(t *testing.T) *atomic.Int64 {
	var lookups atomic.Int64
	system := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = system })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		lookups.Add(1)
		return nil, errors.New("no name server in this test")
	}}
	return &lookups
}

func TestAProxyMakesEveryConnectionAndLookup(t *testing.T) {
	onion := strings.Repeat("a", 56)
	lookups := countLookups(t)
	node, certificate := secureNode(t)
	config := client.Config{TLS: &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1"}}
	config.TLS.RootCAs.AddCert(certificate)

	var rest string
	for _, address := range node.Addrs() {
		rest = strings.TrimPrefix(address, "/ip4/127.0.0.1/tcp/")
		port, _, _ := strings.Cut(rest, "/")
		for start, host := range map[string]string{
			"/dns/" + hiddenName + "/tcp/":  hiddenName,
			"/dns4/" + hiddenName + "/tcp/": hiddenName,
			"/dns6/" + hiddenName + "/tcp/": hiddenName,
			"/ip4/127.0.0.1/tcp/":           "127.0.0.1",
			"/onion3/" + onion + ":":        onion + ".onion",
		} {
			proxy := startProxy(t, "s3cret")
			config.Proxy = "socks5://me:s3cret@" + proxy.address
			_, err := dial(t, start+rest, config).Publish(t.Context(), "", text(start))
			must(t, err)
			if want := []string{host + ":" + port}; !slices.Equal(proxy.asked(), want) {
				t.Errorf("the proxy was asked for %v, want %v", proxy.asked(), want)
			}
		}
	}
	_, err := client.Dial(t.Context(), "/onion3/"+onion+":"+rest, client.Config{})
	wantError(t, err, "needs a proxy")
	if lookups.Load() != 0 {
		t.Errorf("%d names were looked up", lookups.Load())
	}
	if _, err := client.Dial(t.Context(), "/dns4/"+hiddenName+"/tcp/"+rest, client.Config{}); err == nil || lookups.Load() == 0 {
		t.Error("the count missed the lookup of a client without a proxy")
	}
}

func TestAFailingProxyIsNotBypassed(t *testing.T) {
	node := harness.Embed(t, supervisor.Config{})
	guarded := startProxy(t, "s3cret").address
	gone := fmt.Sprint("127.0.0.1:", ports.Reserve(t))
	for proxy, cause := range map[string]string{
		"socks5://me:hunter2@" + guarded:      "authentication failed",
		"socks5h://" + guarded:                "authentication methods",
		"socks5://" + gone:                    "connection refused",
		"http://me:hunter2@" + guarded:        "must be given as socks5://",
		"socks5://me:hunter2/@" + guarded:     "must be given as socks5://",
		"socks5://me:1234/hunter2@" + guarded: "must be given as socks5://",
		guarded:                               "must be given as socks5://",
		" ":                                   "must be given as socks5://",
	} {
		_, err := client.Dial(t.Context(), node.Addrs()[0], client.Config{Proxy: proxy})
		if wantError(t, err, cause); err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password is in %q", err)
		}
	}
	if peers := node.Peers(); len(peers) > 0 {
		t.Errorf("the client connected directly: %v", peers)
	}
}
