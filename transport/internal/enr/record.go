// Package enr reads and signs node records (EIP-778) with Waku's keys. It needs no
// go-ethereum, so that a program which embeds a node links none.
package enr

import (
	"bytes"
	"encoding/base64"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// MaxSize bounds an encoded record.
	MaxSize = 300
	// Prefix begins a record's text.
	Prefix = "enr:"
)

// Capabilities are the protocols that a record says its node serves.
type Capabilities uint8

// The bits of the key waku2.
const (
	Relay Capabilities = 1 << iota
	Store
	Filter
	Lightpush
	Sync
	Mix
)

// Has reports whether c holds all of wanted.
func (c Capabilities) Has(wanted Capabilities) bool { return c&wanted == wanted }

// Record is a record whose signature holds. It never changes.
type Record struct {
	raw   []byte
	seq   uint64
	id    peer.ID
	pairs []pair

	tcp, udp     netip.AddrPort
	addresses    []ma.Multiaddr
	capabilities Capabilities
	hasCluster   bool
	cluster      uint16
	shards       []uint16
	portable     bool
}

// pair is a key and the RLP of its value.
type pair struct {
	key   string
	value []byte
}

// Parse reads a record's text. Its errors are those of Decode.
func Parse(text string) (*Record, error) {
	text = strings.TrimSpace(text)
	if !IsText(text) {
		return nil, Refuse(Malformed, "a record begins with %s", Prefix)
	}
	text = strings.TrimRight(text[len(Prefix):], "=")
	if size := base64.RawURLEncoding.DecodedLen(len(text)); size > MaxSize {
		return nil, errOversized(size)
	}
	raw, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return nil, Refuse(Malformed, "the record is cut short, or is not base64url")
	}
	return Decode(raw)
}

// IsText reports whether text is meant as a record.
func IsText(text string) bool {
	return strings.HasPrefix(strings.ToLower(strings.TrimSpace(text)), Prefix)
}

// String returns the record's text, which begins with Prefix.
func (r *Record) String() string { return Prefix + base64.RawURLEncoding.EncodeToString(r.raw) }

// Bytes returns the record's RLP.
func (r *Record) Bytes() []byte { return bytes.Clone(r.raw) }

// Seq is higher in each later record of a node.
func (r *Record) Seq() uint64 { return r.seq }

// ID is the peer id of the key that signed.
func (r *Record) ID() peer.ID { return r.id }

// Addresses returns those that can be dialled by TCP or WebSocket, without /p2p/ID. Those of
// ip and tcp come first. They may be private, or have a name that leads anywhere.
func (r *Record) Addresses() []ma.Multiaddr { return slices.Clone(r.addresses) }

// AddrInfo returns ID and Addresses.
func (r *Record) AddrInfo() peer.AddrInfo { return peer.AddrInfo{ID: r.id, Addrs: r.Addresses()} }

// TCP returns the keys ip and tcp, or else ip6 and tcp6. They are all that nwaku dials.
func (r *Record) TCP() (netip.AddrPort, bool) { return r.tcp, r.tcp.IsValid() }

// UDP returns where the node speaks discv5.
func (r *Record) UDP() (netip.AddrPort, bool) { return r.udp, r.udp.IsValid() }

// Capabilities are none in the record of a node that is not Waku's.
func (r *Record) Capabilities() Capabilities { return r.capabilities }

// Cluster returns the node's cluster, if the record names one.
func (r *Record) Cluster() (uint16, bool) { return r.cluster, r.hasCluster }

// Shards returns the node's shards in its cluster, in rising order.
func (r *Record) Shards() []uint16 { return slices.Clone(r.shards) }

// Portable reports whether js-waku can decode the record. It fails on a port below 256 and on a
// list as a value, and then loses all the records that came with this one.
func (r *Record) Portable() bool { return r.portable }

// Pairs yields each key in order, with the RLP of its value.
func (r *Record) Pairs() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, p := range r.pairs {
			if !yield(p.key, bytes.Clone(p.value)) {
				return
			}
		}
	}
}
