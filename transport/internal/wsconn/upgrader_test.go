package wsconn

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// door stands for the host: it gates nothing, and leaves the upgraded connections to the test.
type door struct {
	transport.Upgrader
	upgraded transport.GatedMaListener
}

func (*door) GateMaListener(inner manet.Listener) transport.GatedMaListener { return ungated{inner} }

func (d *door) UpgradeGatedMaListener(_ transport.Transport, l transport.GatedMaListener) transport.Listener {
	d.upgraded = l
	return nil
}

type ungated struct{ manet.Listener }

type ownScope struct{ *network.NullScope }

func (l ungated) Accept() (manet.Conn, network.ConnManagementScope, error) {
	accepted, err := l.Listener.Accept()
	return accepted, ownScope{&network.NullScope{}}, err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// listen runs go-libp2p's listener, and returns it with a client that it has answered with 101.
func listen(t *testing.T, scheme string) (transport.GatedMaListener, net.Conn) {
	site := httptest.NewTLSServer(nil) // for its certificate
	site.Close()
	d := &door{}
	stock, err := websocket.New(Upgrader(d), nil, nil, websocket.WithTLSConfig(site.TLS))
	check(t, err)
	_, err = stock.Listen(ma.StringCast("/ip4/127.0.0.1/tcp/0/" + scheme))
	check(t, err)
	t.Cleanup(func() { _ = d.upgraded.Close() })

	var client net.Conn
	client, err = manet.Dial(d.upgraded.Multiaddr()[:2])
	check(t, err)
	if scheme == "wss" {
		client = tls.Client(client, &tls.Config{ServerName: "127.0.0.1", RootCAs: site.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs})
	}
	t.Cleanup(func() { _ = client.Close() })
	_, err = io.WriteString(client, "GET / HTTP/1.1\r\nHost: node\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")
	check(t, err)
	response, err := http.ReadResponse(bufio.NewReader(client), nil)
	check(t, err)
	if _ = response.Body.Close(); response.StatusCode != http.StatusSwitchingProtocols {
		t.Fatalf("the upgrade got %s", response.Status)
	}
	return d.upgraded, client
}

// A go-libp2p that passed on other types would still work, but at its own cost. This would tell.
func TestAConnectionIsTakenOverAfterItsUpgrade(t *testing.T) {
	for _, scheme := range []string{"ws", "wss"} {
		t.Run(scheme, func(t *testing.T) {
			listener, client := listen(t, scheme)
			_, err := client.Write(masked(final|data, "early"))
			check(t, err)
			accepted, scope, err := listener.Accept()
			check(t, err)
			defer accepted.Close()
			_, isOurs := accepted.(*conn)
			if _, isTheGates := scope.(ownScope); !isOurs || !isTheGates {
				t.Errorf("got a %T with a %T", accepted, scope)
			}
			_, port, _ := net.SplitHostPort(client.LocalAddr().String())
			if remote := accepted.RemoteMultiaddr().String(); remote != "/ip4/127.0.0.1/tcp/"+port+"/"+scheme {
				t.Errorf("the peer is at %s", remote)
			}
			expect(t, accepted, []byte("early"))

			large := strings.Repeat(long, 4000)
			go func() { _, _ = accepted.Write([]byte(large)) }()
			expect(t, client, bare(final|data, large))
			go func() { _, _ = client.Write(append(masked(final|data, large), masked(final|ping, "there?")...)) }()
			expect(t, accepted, []byte(large))

			ended := make(chan error)
			go func() { _, err := accepted.Read(make([]byte, 1)); ended <- err }()
			expect(t, client, bare(final|pong, "there?"))
			_, err = client.Write(masked(final|bye, "\x03\xe8"))
			check(t, err)
			if err := <-ended; !errors.Is(err, io.EOF) {
				t.Errorf("after the peer's close: %v", err)
			}
		})
	}
}
