package transport

import (
	"cmp"
	"reflect"
	"slices"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// ownRecord is the record that the node last signed.
type ownRecord struct {
	mu sync.Mutex
	// fields are what it was made from, without the sequence number.
	fields enr.Fields
	record *enr.Record
}

// ENR returns the node's signed record, as enr:…. It is empty unless the node's key is secp256k1.
func (s *Server) ENR() string {
	if record := s.record(); record != nil {
		return record.String()
	}
	return ""
}

// record signs anew when the host's addresses have changed. It is nil if the key cannot sign.
// The sequence number is the time in milliseconds, so that it rises over restarts with nothing stored.
func (s *Server) record() *enr.Record {
	own := &s.own
	own.mu.Lock()
	defer own.mu.Unlock()
	fields := s.recordFields()
	if reflect.DeepEqual(fields, own.fields) {
		return own.record
	}
	own.fields, fields.Seq = fields, uint64(time.Now().UnixMilli())
	if own.record != nil {
		fields.Seq = max(fields.Seq, own.record.Seq()+1)
	}
	record, err := enr.Sign(s.host.Peerstore().PrivKey(s.host.ID()), fields)
	if err == nil && s.discv5 != nil {
		record, err = s.discv5.publish(record)
	}
	if err != nil {
		s.node.Logger.Info("the node has no record, so discovery cannot lead to it", "error", err)
		return nil
	}
	for _, address := range fields.Addresses {
		if len(s.config.Announce) > 0 && !slices.ContainsFunc(record.Addresses(), address.Equal) {
			s.node.Logger.Warn("an announced address is not in the node's record: it cannot be dialled, or does not fit in 300 bytes", "address", address.String())
		}
	}
	own.record = record
	return record
}

func (s *Server) recordFields() enr.Fields {
	var udpPort uint16
	if s.discv5 != nil {
		udpPort = s.discv5.port
	}
	return recordFields(s.config, s.node, s.host.Addrs(), udpPort)
}

func recordFields(config Config, node Node, listening []ma.Multiaddr, udpPort uint16) enr.Fields {
	fields := enr.Fields{Capabilities: enr.Relay | enr.Filter | enr.Lightpush, Cluster: node.Cluster.ID, UDPPort: udpPort}
	if node.HasStore {
		fields.Capabilities |= enr.Store
	}
	for _, shard := range node.Cluster.Shards() {
		fields.Shards = append(fields.Shards, uint16(shard))
	}
	fields.Addresses, _ = parseAddresses("", config.Announce) // they have been checked
	if len(fields.Addresses) == 0 {
		fields.Addresses = widest(listening)
	}
	return fields
}

// widest keeps the addresses that most peers can reach: public ones, or else private ones, or
// else the rest. A listener on 0.0.0.0 has one of each interface.
func widest(addresses []ma.Multiaddr) []ma.Multiaddr {
	for _, reach := range []book.Reach{0, book.Private, book.Loopback} {
		if kept := slices.DeleteFunc(slices.Clone(addresses), func(a ma.Multiaddr) bool { return !reach.MayAllow(a) }); len(kept) > 0 {
			return slices.SortedFunc(slices.Values(kept), func(a, b ma.Multiaddr) int { return cmp.Or(a[0].Code()-b[0].Code(), a.Compare(b)) })
		}
	}
	return nil
}
