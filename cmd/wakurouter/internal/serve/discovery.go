package serve

import (
	"fmt"
	"strings"

	"github.com/wakurouter/wakurouter/transport"
)

// treeURL is enrtree://KEY@DOMAIN.
type treeURL string

func (t *treeURL) UnmarshalText(text []byte) error {
	if *t = treeURL(strings.TrimSpace(string(text))); !transport.IsTree(string(*t)) {
		return fmt.Errorf("%.200q is not enrtree://KEY@DOMAIN", text)
	}
	return transport.CheckPeer(string(*t))
}

// nameServer is IP[:PORT], or empty for the system's resolver.
type nameServer string

func (n *nameServer) UnmarshalText(text []byte) error {
	*n = nameServer(strings.TrimSpace(string(text)))
	return transport.CheckNameServer(string(*n))
}

// peerExchange is on, ask or off.
type peerExchange string

const ask = "ask"

func (p *peerExchange) UnmarshalText(raw []byte) error {
	switch text := strings.ToLower(strings.TrimSpace(string(raw))); {
	case isOff(text):
		*p = off
	case text == "on" || text == "true" || text == "yes":
		*p = "on"
	case text == ask:
		*p = ask
	default:
		return fmt.Errorf("%.80q is not on, ask or off", raw)
	}
	return nil
}
