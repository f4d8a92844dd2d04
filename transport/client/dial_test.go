package client_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/sockstest"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// hiddenName is under a domain that is reserved never to resolve.
const hiddenName = "node.invalid"

// listeningStandIn serves large pages on one transport, and returns its port, its
// address's ending and a config that trusts its certificate.
func listeningStandIn(t *testing.T, transport string) (port, ending string, config client.Config) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{hiddenName}, IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	certificate, err := x509.ParseCertificate(encoded)
	must(t, err)
	config.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
	config.TLS.RootCAs.AddCert(certificate)

	serving := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{encoded}, PrivateKey: key}}}
	node := newStandIn(t, libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New, websocket.WithTLSConfig(serving)),
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"+transport))
	node.serveHistory(wire.StoreID, []*messages.Entry{messages.NewEntry(shard, text(largePayload), 1)})
	port, err = node.Addrs()[0].ValueForProtocol(ma.P_TCP)
	must(t, err)
	return port, transport + "/p2p/" + node.ID().String(), config
}

var largePayload = strings.Repeat("spans many frames ", 8000)

func wantLargePage(t *testing.T, conn *client.Conn) {
	t.Helper()
	page, err := conn.Page(t.Context(), nil)
	must(t, err)
	if !slices.Equal(payloads(page.Entries), []string{largePayload}) {
		t.Error("the page came back changed")
	}
}

func TestEachTransport(t *testing.T) {
	for _, transport := range []string{"", "/ws", "/wss", "/tls/ws"} {
		port, ending, config := listeningStandIn(t, transport)
		address := "/ip4/127.0.0.1/tcp/" + port + ending
		wantLargePage(t, dial(t, " "+address+"\r\n", config))
		if transport == "/wss" {
			_, err := client.Dial(t.Context(), address, client.Config{})
			wantError(t, err, "unknown authority")
		}
	}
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
	const onion = "vww6ybal4bd7szmgncyruucpgfkqahzddi37ktceo3ah7ngmcopnpyyd"
	lookups := countLookups(t)
	for _, transport := range []string{"", "/ws", "/wss"} {
		port, ending, config := listeningStandIn(t, transport)
		hosts := map[string]string{
			"/dns/" + hiddenName + "/tcp/": hiddenName, "/dns4/" + hiddenName + "/tcp/": hiddenName,
			"/dns6/" + hiddenName + "/tcp/": hiddenName, "/ip4/127.0.0.1/tcp/": "127.0.0.1",
		}
		if transport != "/wss" {
			hosts["/onion3/"+onion+":"] = onion + ".onion"
		}
		for start, host := range hosts {
			proxy := sockstest.Start(t, "s3cret")
			config.Proxy = "socks5://me:s3cret@" + proxy.Address
			wantLargePage(t, dial(t, start+port+ending, config))
			if want := []string{host + ":" + port}; !slices.Equal(proxy.Targets(), want) {
				t.Errorf("the proxy was asked for %v, want %v", proxy.Targets(), want)
			}
		}
	}
	port, ending, _ := listeningStandIn(t, "")
	_, err := client.Dial(t.Context(), "/onion3/"+onion+":"+port+ending, client.Config{})
	wantError(t, err, "needs a proxy")
	if lookups.Load() != 0 {
		t.Errorf("%d names were looked up", lookups.Load())
	}
	if _, err := client.Dial(t.Context(), "/dns4/"+hiddenName+"/tcp/"+port+ending, client.Config{}); err == nil || lookups.Load() == 0 {
		t.Error("the count missed the lookup of a client without a proxy")
	}
}

func TestAFailingProxyIsNotBypassed(t *testing.T) {
	node := newStandIn(t)
	guarded := sockstest.Start(t, "s3cret").Address
	gone := httptest.NewServer(nil)
	gone.Close()
	for proxy, cause := range map[string]string{
		"socks5://me:hunter2@" + guarded:            "authentication failed",
		"socks5h://" + guarded:                      "authentication methods",
		"socks5://" + gone.Listener.Addr().String(): "connection refused",
		"http://me:hunter2@" + guarded:              "must be given as socks5://",
		"socks5://me:hunter2/@" + guarded:           "must be given as socks5://",
		guarded:                                     "must be given as socks5://",
		" ":                                         "must be given as socks5://",
	} {
		_, err := client.Dial(t.Context(), node.address(), client.Config{Proxy: proxy})
		if wantError(t, err, cause); err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password is in %q", err)
		}
	}
	if len(node.Network().Peers()) > 0 {
		t.Error("the client connected directly")
	}
}

func TestDialErrorsNameTheCause(t *testing.T) {
	node, other := newStandIn(t), newStandIn(t)
	id := "/p2p/" + node.ID().String()
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	atWeb := "/ip4/" + strings.Replace(web.Listener.Addr().String(), ":", "/tcp/", 1)
	for address, cause := range map[string]string{
		"":                                     "not a multiaddr",
		web.Listener.Addr().String():           "not a multiaddr",
		node.Addrs()[0].String():               "must end in /p2p/",
		id:                                     "needs a host and a TCP port",
		"/ip4/127.0.0.1/tcp/99999" + id:        "99999",
		"/ip4/127.0.0.1/udp/1/quic-v1" + id:    "/udp is not supported",
		"/dnsaddr/" + hiddenName + id:          "/dnsaddr is not supported",
		node.Addrs()[0].String() + "/tls" + id: "/tls needs /ws",
		other.Addrs()[0].String() + id:         "the node there has peer id " + other.ID().String(),
		atWeb + id:                             "does not answer as a libp2p node",
		atWeb + "/ws" + id:                     "does not answer as a WebSocket",
		atWeb + "/wss" + id:                    "TLS",
	} {
		_, err := client.Dial(t.Context(), address, client.Config{})
		wantError(t, err, cause)
	}
	for cause, config := range map[string]client.Config{
		"choosing a muxer":      {Muxer: client.Mplex},
		`muxer "quic"`:          {Muxer: "quic"},
		`filter generation "3"`: {Filter: "3"},
		`store dialect "beta1"`: {Store: "beta1"},
		"negative":              {Timeout: -1},
	} {
		_, err := client.Dial(t.Context(), node.address(), config)
		wantError(t, err, cause)
	}
}

func TestDialGivesUpOnASilentPort(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	address := "/ip4/" + strings.Replace(silent.Addr().String(), ":", "/tcp/", 1) + "/p2p/" + newStandIn(t).ID().String()
	_, err = client.Dial(t.Context(), address, client.Config{Timeout: 200 * time.Millisecond})
	wantError(t, err, "no answer within 200ms")
}
