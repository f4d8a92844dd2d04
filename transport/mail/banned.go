package mail

import (
	"net"
	"net/netip"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
)

var errBanned = dismissal{string(messages.CloseBanned), devp2p.UselessPeer}

// refuses reports whether the node has banned a peer, whose name is empty before its handshake.
func (s *Server) refuses(name string, address netip.Addr) bool {
	return transport.DoorkeeperOf(s.service).Refuses("mail", name, address)
}

func addressOf(remote net.Addr) netip.Addr { return remote.(*net.TCPAddr).AddrPort().Addr() }

func (p *peer) addr() netip.Addr {
	address, _ := netip.AddrFromSlice(p.ip) // it came from a socket
	return address
}

// attendBans lasts until the server closes.
func (s *Server) attendBans() {
	leave := transport.DoorkeeperOf(s.service).Attend(func(reason messages.CloseReason, isMeant func(string, netip.Addr) bool) {
		for _, p := range s.roster.list() {
			if isMeant(p.name, p.addr()) {
				p.Close(reason)
			}
		}
	})
	s.goroutines.Go(func() {
		<-s.ctx.Done()
		leave()
	})
}
