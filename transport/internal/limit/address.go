package limit

import (
	"net/netip"

	"github.com/wakurouter/wakurouter/messages"
)

// NetworkOf returns what counts as one address, by the rule of the node's own accounts.
func NetworkOf(address netip.Addr) netip.Prefix { return messages.NetworkOf(address) }
