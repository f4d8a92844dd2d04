package serve

import (
	"slices"
	"strings"
	"testing"
)

func TestADomainIsAllThatACertificateNeeds(t *testing.T) {
	for flags, want := range map[string][]string{
		"--http-tls":                           {"/ip4/0.0.0.0/tcp/60000", "/ip4/0.0.0.0/tcp/8000/ws", "/ip4/0.0.0.0/tcp/443/wss"},
		"--listen /ip4/127.0.0.1/tcp/8443/wss": {"/ip4/127.0.0.1/tcp/8443/wss"},
	} {
		network := input{flags: "--acme-domain Node.Example. " + flags}.plan(t).node.Network
		if !slices.Equal(network.Listen, want) || network.Domain != "node.example" || network.TLS == nil {
			t.Errorf("%s: got %+v", flags, network)
		}
	}
}

func TestMistakesInACMEsSettingsAreNamed(t *testing.T) {
	const domain = "--acme-domain node.example "
	for flags, want := range map[string]string{
		"--acme-domain https://node.example":                "not a domain name",
		domain + "--tls-cert a.pem --tls-key b.pem":         "set one",
		domain + "--acme-url http://ca.invalid/dir":         "not an https:// URL",
		domain + "--acme-email nobody":                      "not an e-mail address",
		domain + "--acme-ca-file " + writeFile(t, "no PEM"): "no PEM certificate",
		domain + "--announce /ip4/192.0.2.1/tcp/60000":      "add /dns4/node.example/tcp/443/wss",
		domain + "--http-tls --http :443":                   "acme-domain and http both take TCP port 443",
		domain + "--listen /ip4/0.0.0.0/udp/443/quic-v1":    "cannot listen on /ip4/0.0.0.0/udp/443/quic-v1",
		"--acme-email me@node.example":                      "acme-domain is not set",
	} {
		s, err := input{flags: flags}.parse(t)
		if err == nil {
			_, err = s.plan(nil)
		}
		got := strings.Join(s.cautions(), "\n")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", flags, got, want)
		}
	}
}
