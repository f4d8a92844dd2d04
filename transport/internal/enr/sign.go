package enr

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"
)

// Fields is what a node says of itself.
type Fields struct {
	Seq          uint64
	Capabilities Capabilities
	Cluster      uint16
	// Shards are those of Cluster. With none the record names no cluster.
	Shards []uint16
	// Addresses have no /p2p/ID, and the best come first. Those that nobody can dial, such
	// as 0.0.0.0, are left out.
	Addresses []ma.Multiaddr
	// UDPPort is that of discv5, at the first IP address of Addresses. Zero means none.
	UDPPort uint16
}

// Sign makes a record of as much as fits in MaxSize: first a TCP endpoint and the shards, then
// secure WebSocket addresses, and then the others. The record tells what is in it.
// The only error is ErrKeyType.
func Sign(key crypto.PrivKey, fields Fields) (*Record, error) {
	if _, is := key.(*crypto.Secp256k1PrivateKey); !is {
		return nil, ErrKeyType
	}
	public, err := key.GetPublic().Raw()
	if err != nil {
		return nil, err
	}
	d := draft{fields.Seq, values{keyScheme: []byte(scheme), keyPublic: public, keyCapabilities: {byte(fields.Capabilities)}}}
	if fields.UDPPort != 0 {
		d.add(values{keyUDP: encodeNumber(uint64(fields.UDPPort))})
	}
	addresses := slices.DeleteFunc(slices.Clone(fields.Addresses), func(a ma.Multiaddr) bool { return !dialable(a) })
	addresses = d.addEndpoint(addresses)
	d.add(encodeShards(fields.Cluster, fields.Shards))
	d.addMultiaddrs(addresses)

	signature, err := Signature(key, encode(listBase, d.values.signed(d.seq)))
	if err != nil {
		return nil, err
	}
	return Decode(d.values.record(d.seq, signature[:signatureSize]))
}

// draft is a record that always fits.
type draft struct {
	seq    uint64
	values values
}

// add takes all of more, or none.
func (d *draft) add(more values) {
	grown := maps.Clone(d.values)
	maps.Copy(grown, more)
	if len(grown.record(d.seq, make([]byte, signatureSize))) <= MaxSize {
		d.values = grown
	}
}

// addEndpoint fills ip and tcp from the best address, and returns those still to be told.
// Without plain TCP it gives the IP address alone, for discv5.
func (d *draft) addEndpoint(addresses []ma.Multiaddr) []ma.Multiaddr {
	hasIP := func(a ma.Multiaddr) bool { return ipOf(a).IsValid() }
	isPlain := func(a ma.Multiaddr) bool { return hasIP(a) && len(a) == 2 && portOf(a) >= lowestPortablePort }
	best := slices.IndexFunc(addresses, isPlain)
	if best < 0 && d.values[keyUDP] != nil {
		best = slices.IndexFunc(addresses, hasIP)
	}
	if best < 0 {
		return addresses
	}
	address, ipKey, tcpKey := addresses[best], keyIP, keyTCP
	if ipOf(address).Is6() {
		ipKey, tcpKey = keyIP6, keyTCP6
	}
	d.add(values{ipKey: ipOf(address).AsSlice()})
	if !isPlain(address) {
		return addresses
	}
	d.add(values{tcpKey: encodeNumber(uint64(portOf(address)))})
	return slices.DeleteFunc(addresses, address.Equal)
}

// addMultiaddrs begins with what browsers can dial.
func (d *draft) addMultiaddrs(addresses []ma.Multiaddr) {
	rank := func(a ma.Multiaddr) int {
		switch {
		case len(a) == 2:
			return 2
		case a[2].Code() == ma.P_WS:
			return 1
		}
		return 0
	}
	slices.SortStableFunc(addresses, func(a, b ma.Multiaddr) int { return cmp.Compare(rank(a), rank(b)) })
	for i, address := range addresses {
		if !slices.ContainsFunc(addresses[:i], address.Equal) {
			length := binary.BigEndian.AppendUint16(nil, uint16(len(address.Bytes())))
			d.add(values{keyMultiaddrs: slices.Concat(d.values[keyMultiaddrs], length, address.Bytes())})
		}
	}
}

// signed returns the items that the signature covers.
func (v values) signed(seq uint64) []byte {
	items := encode(stringBase, encodeNumber(seq))
	for _, key := range slices.Sorted(maps.Keys(v)) {
		items = slices.Concat(items, encode(stringBase, []byte(key)), encode(stringBase, v[key]))
	}
	return items
}

func (v values) record(seq uint64, signature []byte) []byte {
	return encode(listBase, append(encode(stringBase, signature), v.signed(seq)...))
}
