package mail

import (
	"net"
	"net/netip"
	"testing"
	"time"
)

func TestAFullLobbyDropsTheOldestOfTheCrowdingAddress(t *testing.T) {
	l := &lobby{limit: 4, limitPerAddress: 2}
	var guests []*guest
	// These addresses are only compared: nothing connects to them.
	for _, address := range []string{
		"192.0.2.1:1",
		"192.0.2.2:1",
		"[2001:db8:0:1::1]:1",
		"[2001:db8:0:2::1]:1",
		"[2001:db8:0:3::1]:1",  // the third in one /56
		"[::ffff:192.0.2.3]:1", // the fifth in all
	} {
		guests = append(guests, l.enter(t.Context(), networkOf(net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address))), time.Hour))
	}
	for i, g := range guests {
		if dropped := g.ctx.Err() != nil; dropped != (i == 0 || i == 2) {
			t.Errorf("guest %d: dropped is %v", i, dropped)
		}
		l.leave(g)
	}
	if len(l.guests) != 0 {
		t.Errorf("%d guests remain", len(l.guests))
	}
}
