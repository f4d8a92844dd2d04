package harness

import (
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
)

// NewListener is NewHost with a TCP port on loopback.
func NewListener(t testing.TB, options ...libp2p.Option) host.Host {
	t.Helper()
	h := NewHost(t, options...)
	if err := h.Network().Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")); err != nil {
		t.Fatal(err)
	}
	return h
}

// AddrOf returns the multiaddr of a listener, with /p2p/ID.
func AddrOf(h host.Host) string {
	return h.Network().ListenAddresses()[0].String() + "/p2p/" + h.ID().String()
}
