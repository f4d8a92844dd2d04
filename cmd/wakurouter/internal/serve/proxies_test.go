package serve

import (
	"fmt"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport"
)

func TestTrustedProxiesReachEveryServer(t *testing.T) {
	p := input{file: `trusted-proxy = [" 127.0.0.1 ", "10.1.2.3/8", "[::1]", "::FFFF:192.0.2.0/120", "fd00::/8"]`}.plan(t)
	for _, proxies := range []transport.Proxies{p.node.Network.TrustedProxies, p.http.TrustedProxies, p.mail.TrustedProxies} {
		if got := fmt.Sprint(proxies.Ranges()); got != "[127.0.0.1/32 10.0.0.0/8 ::1/128 192.0.2.0/24 fd00::/8]" {
			t.Errorf("got %s", got)
		}
	}
}

func TestATrustedProxyIsAnAddressAndNotEverybody(t *testing.T) {
	for value, want := range map[string]string{
		"localhost": "not an IP address", "127.0.0.1:443": "not an IP address", "10.0.0.0/33": "not an IP address",
		"0.0.0.0/0": "every client", "::/0": "every client", "::ffff:0.0.0.0/96": "every client",
	} {
		if _, err := (input{flags: "--trusted-proxy " + value}).parse(t); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", value, err, want)
		}
	}
}
