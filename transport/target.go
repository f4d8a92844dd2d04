package transport

import (
	"encoding/hex"
	"net/netip"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
)

// v1IDSize is the bytes in the id of a Waku v1 peer.
const v1IDSize = 32

// Target is whom an operator bans or disconnects: one peer, or all at a range of addresses.
// It serves the node's own packages, and programs have no need of it.
type Target struct {
	Peer  string
	Range netip.Prefix
}

// ParseTarget reads a libp2p or Waku v1 peer's id, an IP address or a range. A multiaddr with /p2p/ID
// and a record stand for their id, and IP:PORT for its address. Its error is a *messages.Failure.
func ParseTarget(text string) (Target, error) {
	text = strings.TrimSpace(text)
	if addresses, is := parseRange(text); is {
		return Target{Range: addresses}, nil
	}
	if raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(text), "0x")); err == nil && len(raw) == v1IDSize {
		return Target{Peer: hex.EncodeToString(raw)}, nil
	}
	if id, err := peer.Decode(strings.TrimPrefix(text, "/p2p/")); err == nil {
		return Target{Peer: id.String()}, nil
	}
	if id := idIn(text); id != "" {
		return Target{Peer: id.String()}, nil
	}
	return Target{}, messages.Failf(messages.Code_CODE_BAD_REQUEST,
		"%.200q is not a peer id, a multiaddr with /p2p/ID, an IP address or a range such as 192.0.2.0/24", text)
}

func parseRange(text string) (netip.Prefix, bool) {
	addresses, err := netip.ParsePrefix(text)
	if err != nil {
		address, _ := netip.ParseAddr(strings.Trim(text, "[]"))
		if withPort, err := netip.ParseAddrPort(text); err == nil {
			address = withPort.Addr()
		}
		addresses = netip.PrefixFrom(address, address.BitLen())
	}
	if addresses = addresses.Masked(); addresses.Addr().Is4In6() {
		addresses = netip.PrefixFrom(addresses.Addr().Unmap(), addresses.Bits()-96)
	}
	return addresses, addresses.IsValid()
}

// Covers reports whether a connection is the target's. Its peer or its address may be unknown.
func (t Target) Covers(peer string, address netip.Addr) bool {
	return peer != "" && peer == t.Peer || t.Range.Contains(address.Unmap().WithZone(""))
}

// String gives the one spelling of each target, which ParseTarget reads.
func (t Target) String() string {
	switch {
	case !t.Range.IsValid():
		return t.Peer
	case t.Range.IsSingleIP():
		return t.Range.Addr().String()
	}
	return t.Range.String()
}
