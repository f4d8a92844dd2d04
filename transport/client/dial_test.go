package client_test

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestEachTransport(t *testing.T) {
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	trusting := client.Config{TLS: &tls.Config{RootCAs: x509.NewCertPool()}}
	trusting.TLS.RootCAs.AddCert(web.Certificate())
	large := strings.Repeat("spans many frames ", 8000)

	for _, transport := range []string{"", "/ws", "/tls/ws"} {
		node := newStandIn(t, libp2p.Transport(tcp.NewTCPTransport), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"+transport),
			libp2p.Transport(websocket.New, websocket.WithTLSConfig(&tls.Config{Certificates: web.TLS.Certificates})))
		node.serveHistory(wire.StoreID, []*messages.Entry{messages.NewEntry(shard, text(large), 1)})
		for _, address := range []string{node.address(), " " + strings.Replace(node.address(), "/tls/ws", "/wss", 1) + "\r\n"} {
			page, err := dial(t, address, trusting).Page(t.Context(), nil)
			must(t, err)
			if !slices.Equal(payloads(page.Entries), []string{large}) {
				t.Errorf("%s: the page came back changed", address)
			}
		}
		if transport == "/tls/ws" {
			_, err := client.Dial(t.Context(), node.address(), client.Config{})
			wantError(t, err, "unknown authority")
		}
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
		"/dnsaddr/node.invalid" + id:           "/dnsaddr is not supported",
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
