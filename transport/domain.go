package transport

import (
	"fmt"
	"slices"

	ma "github.com/multiformats/go-multiaddr"
)

// announcer returns what turns the addresses listened on into those that peers are told.
func (c Config) announcer() (func(listening []ma.Multiaddr) []ma.Multiaddr, error) {
	announce, err := parseAddresses("announced address", c.Announce)
	switch {
	case err != nil:
		return nil, err
	case len(announce) > 0:
		return func([]ma.Multiaddr) []ma.Multiaddr { return slices.Clone(announce) }, nil
	case c.Domain == "":
		return slices.Clone[[]ma.Multiaddr], nil
	}
	if _, err := ma.NewComponent("dns4", c.Domain); err != nil {
		return nil, fmt.Errorf("%q is not a domain name: %w", c.Domain, err)
	}
	return func(listening []ma.Multiaddr) (told []ma.Multiaddr) {
		for _, address := range listening {
			if isSecure(address) {
				address = atDomain(c.Domain, address)
			}
			if !slices.ContainsFunc(told, address.Equal) {
				told = append(told, address)
			}
		}
		return told
	}, nil
}

// atDomain puts a name in place of a secure WebSocket's IP address, for which no certificate is good.
func atDomain(domain string, listening ma.Multiaddr) ma.Multiaddr {
	family := "dns6"
	if listening[0].Code() == ma.P_IP4 {
		family = "dns4"
	}
	port, _ := listening.ValueForProtocol(ma.P_TCP) // a WebSocket has one
	return ma.StringCast("/" + family + "/" + domain + "/tcp/" + port + "/wss")
}
