package transport

import (
	"testing"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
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
