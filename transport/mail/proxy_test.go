package mail_test

import (
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/p2p/enode"

	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestAProxysClientsCountUnderTheirOwnAddresses(t *testing.T) {
	n := start(t, mail.Config{MaxPeersPerAddress: 1, TrustedProxies: transport.TrustProxies(netip.MustParsePrefix("127.0.0.1/32"))})
	for _, client := range []string{"198.51.100.7", "198.51.100.8"} {
		socket := openSocket(t, n.URL())
		must(io.WriteString(socket, "PROXY TCP4 "+client+" 192.0.2.1 4711 30303\r\n"))
		shakeHands(t, socket, enode.MustParse(n.URL()).Pubkey(), greeting{}).greet(list{noTopics()})
	}
	var addresses string
	for _, peer := range n.Peers() {
		addresses += peer.GetAddress() + " "
	}
	if !strings.Contains(addresses, "198.51.100.7:4711") || !strings.Contains(addresses, "198.51.100.8:4711") {
		t.Errorf("the peers are at %s", addresses)
	}
}
