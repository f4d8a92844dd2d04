package walker

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

const (
	// The packets taken in a second, and at once: from one address other than loopback, and from all.
	// Each may cost a key exchange.
	packetsPerAddress, packetsInAll = 200, 2000
	// maxCallers bounds the private and local endpoints that are remembered for having written.
	maxCallers = 1024
)

var errOutOfReach = errors.New("the address is private or local, and no bootnode is there")

// PacketConn is as much of a *net.UDPConn as discv5 uses.
type PacketConn interface {
	ReadFromUDPAddrPort(packet []byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort(packet []byte, to netip.AddrPort) (int, error)
	LocalAddr() net.Addr
	Close() error
}

// Socket bounds what discv5 reads, and where it writes: whoever shakes hands with it is
// pinged at any address that its record names.
type Socket struct {
	PacketConn
	refused    func(reason string)
	perAddress *limit.Keyed
	inAll      *rate.Limiter
	// reach is a book.Reach: that of the seeds. Callers are answered wherever they are.
	reach   atomic.Uint32
	callers *lru.Cache[netip.AddrPort, struct{}]
}

// Guard wraps a socket, and counts what it refuses in a book.
func Guard(conn PacketConn, b *book.Book) *Socket {
	callers, _ := lru.New[netip.AddrPort, struct{}](maxCallers) // fails only for a size under one
	return &Socket{
		PacketConn: conn, refused: func(reason string) { b.CountRefusal(book.Discv5, reason) }, callers: callers,
		perAddress: limit.NewKeyed(packetsPerAddress, packetsPerAddress), inAll: rate.NewLimiter(packetsInAll, packetsInAll),
	}
}

// ReadFromUDPAddrPort returns the next packet that is within the rates.
func (s *Socket) ReadFromUDPAddrPort(packet []byte) (int, netip.AddrPort, error) {
	for {
		size, from, err := s.PacketConn.ReadFromUDPAddrPort(packet)
		if err != nil {
			return size, from, err
		}
		ip := from.Addr().Unmap()
		if !ip.IsLoopback() && !s.perAddress.Allow(limit.NetworkOf(ip).String()) || !s.inAll.Allow() {
			s.refused("too_many_packets")
			continue
		}
		if from = netip.AddrPortFrom(ip, from.Port()); book.ReachOf(ip) != 0 {
			s.callers.Add(from, struct{}{})
		}
		return size, from, nil
	}
}

// WriteToUDPAddrPort sends a packet, unless the address is out of reach.
func (s *Socket) WriteToUDPAddrPort(packet []byte, to netip.AddrPort) (int, error) {
	if !book.Reach(s.reach.Load()).Allows(to.Addr()) && !s.callers.Contains(to) {
		s.refused(book.OutOfReach)
		return 0, errOutOfReach
	}
	return s.PacketConn.WriteToUDPAddrPort(packet, to)
}

// widen lets discv5 follow what a seed at an address tells of its neighbours.
func (s *Socket) widen(seed netip.Addr) { s.reach.Or(uint32(book.ReachOf(seed))) }
