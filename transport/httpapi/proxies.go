package httpapi

import (
	"net/http"
	"net/netip"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

// fromClient gives a trusted proxy's request the address of its client. The header stays,
// so a node without a token refuses the request whatever address it names.
func (s *Server) fromClient(r *http.Request) *http.Request {
	sender, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return r
	}
	client := s.proxies.ClientOf(sender, r.Header)
	g := guestOf(r)
	g.locked(func() { g.network = limit.NetworkOf(client.Addr()) })
	r = r.WithContext(r.Context()) // a copy, since a handler must not change its request
	r.RemoteAddr = client.String()
	return r
}

// Warnings tells of a proxy that is at odds with TrustedProxies. It suits supervisor.Node.Watch.
func (s *Server) Warnings() []*messages.Warning { return s.proxies.Warnings() }
