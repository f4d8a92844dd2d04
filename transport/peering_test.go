package transport

import (
	"log/slog"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestAProxysAddressLendsAPeerNoReach(t *testing.T) {
	reachAt := func(remote string) book.Reach { return sourceAt(book.PeerExchange, ma.StringCast(remote)).Reach }
	for _, name := range []string{"HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "https_proxy"} {
		t.Setenv(name, "")
	}
	if reachAt("/ip4/10.0.0.1/tcp/3128/ws") != book.Private {
		t.Error("without a proxy, a private peer counts as public")
	}
	t.Setenv("HTTPS_PROXY", "10.0.0.1:3128") // nothing is dialled
	if reachAt("/ip4/10.0.0.1/tcp/3128/tls/ws") != 0 || reachAt("/ip4/10.0.0.2/tcp/60000") != book.Private {
		t.Error("a proxy must change what a WebSocket counts as, and nothing else")
	}
}

// farEnd is a connection of which only the other end is known.
type farEnd struct {
	network.Conn
	address string
}

func (f farEnd) RemoteMultiaddr() ma.Multiaddr { return ma.StringCast(f.address) }
func (farEnd) RemotePeer() peer.ID             { return "asker" }

// Nothing here is dialled.
func TestAStrangersRecordIsNotPassedToWhoWouldFollowItFurther(t *testing.T) {
	s, err := Serve(Config{}, Node{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for _, addresses := range []string{"/ip4/192.0.2.1/tcp/60000", "/dns4/node.invalid/tcp/443/wss /ip4/10.0.0.5/tcp/6379"} {
		key, _, _ := crypto.GenerateSecp256k1Key(nil)
		record, _ := enr.Sign(key, enr.Fields{Capabilities: enr.Relay, Addresses: multiaddrs(addresses)})
		if err := s.book.AddLive(record, book.Source{Kind: book.PeerExchange}); err != nil {
			t.Fatal(err)
		}
	}
	for _, asker := range []struct {
		agent, address string
		want           int
	}{
		{"wakurouter", "/ip4/198.51.100.7/tcp/1", 2},
		{"wakurouter", "/ip4/10.0.0.7/tcp/1", 1},
		{"go-waku", "/ip4/10.0.0.7/tcp/1", 1},
		{"js-waku", "/ip4/127.0.0.1/tcp/1/ws", 2}, // by a reverse proxy
	} {
		c := &connection{Conn: farEnd{address: asker.address}}
		c.agent.Store(&asker.agent)
		if got := s.offer(c, wire.AskForPeers(10)); len(got) != asker.want {
			t.Errorf("%+v gets %d", asker, len(got))
		}
	}
}
