package relay

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
)

func TestAChosenPeerHasALinkWhenStrangersFillTheRelay(t *testing.T) {
	p := newPair(t, Config{IsChosen: func(id peer.ID) bool { return id == "chosen" }})
	p.locked(func() {
		for i := 1; i < maxUnnamed; i++ {
			id := peer.ID(fmt.Sprint(i))
			p.links[id] = &link{relay: p.Relay, peer: id, in: p.own}
			defer delete(p.links, id)
		}
		if stranger, chosen := p.linkTo("stranger"), p.linkTo("chosen"); stranger != nil || chosen == nil {
			t.Errorf("a link for a stranger: %v, and for a chosen peer: %v", stranger != nil, chosen != nil)
		}
	})
}
