// Package discv5 is Waku's node discovery, on go-ethereum's discv5. That is under the LGPL, so
// only a program that imports this package links it:
//
//	config.Network.Discv5 = transport.Discv5{Start: discv5.Start, Bootnodes: records}
package discv5

import (
	"crypto/rand"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/log"
	"github.com/ethereum/go-ethereum/p2p/discover"
	"github.com/ethereum/go-ethereum/p2p/enode"
	gethenr "github.com/ethereum/go-ethereum/p2p/enr"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	// protocolID keeps Waku's table apart from Ethereum's.
	protocolID = "d5waku"
	// answerTimeout is what nwaku gives a handshake.
	answerTimeout = 2 * time.Second
	// pingEvery is how soon a new node is checked. Until then, others are not told of it.
	pingEvery = time.Second
	// selfLookupEvery says which lookups are for the node's own id, which makes it known to its neighbours.
	selfLookupEvery = 8
)

type table struct {
	udp     *discover.UDPv5
	db      *enode.DB
	lookups atomic.Uint64
	// keys are those that Publish has set.
	keys []string
}

// Start is the value for transport.Discv5.Start.
func Start(node transport.Discv5Node) (transport.Discv5Table, error) {
	key, err := crypto.ToECDSA(node.Key)
	if err != nil {
		return nil, err
	}
	db, err := enode.OpenDB("") // in memory
	if err != nil {
		return nil, err
	}
	local := enode.NewLocalNode(db, key)
	clearRecord(local, nil)
	udp, err := discover.ListenV5(node.Socket, local, discover.Config{
		PrivateKey: key, V5ProtocolID: (*[6]byte)([]byte(protocolID)), V5RespTimeout: answerTimeout, PingInterval: pingEvery,
		Log: log.NewLogger(logHandler{node.Logger.Handler(), node.Refused}),
	})
	if err != nil {
		db.Close()
		return nil, err
	}
	return &table{udp: udp, db: db}, nil
}

// Publish first takes the old record away. go-ethereum may sign at any moment, and panics at a record
// that is too long, as a mix of two might be.
func (t *table) Publish(raw []byte) ([]byte, error) {
	record, err := enr.Decode(raw)
	if err != nil {
		return nil, err
	}
	local := t.udp.LocalNode()
	clearRecord(local, t.keys)
	t.keys = nil
	for key, value := range record.Pairs() {
		var ip net.IP
		var port uint16
		switch { // it writes the endpoint anew at each pong, from its own fields
		case (key == "ip" || key == "ip6") && rlp.DecodeBytes(value, &ip) == nil:
			local.SetStaticIP(ip)
		case key == "udp" && rlp.DecodeBytes(value, &port) == nil:
			local.SetFallbackUDP(int(port))
		default:
			local.Set(gethenr.WithEntry(key, rlp.RawValue(value)))
			t.keys = append(t.keys, key)
		}
	}
	return encode(local.Node()), nil
}

// clearRecord leaves addresses that are static, which keeps peers from talking the node into
// others, and unspecified, which keeps them out of the record.
func clearRecord(local *enode.LocalNode, keys []string) {
	local.SetStaticIP(net.IPv4zero.To4())
	local.SetStaticIP(net.IPv6zero)
	local.SetFallbackUDP(0)
	for _, key := range keys {
		local.Delete(gethenr.WithEntry(key, nil))
	}
}

func (t *table) Greet(record []byte) ([]byte, error) {
	node, err := decode(record)
	if err != nil {
		return nil, err
	}
	pong, err := t.udp.Ping(node)
	if err != nil {
		return nil, err
	}
	current := node
	if pong.ENRSeq > node.Seq() {
		if newer, err := t.udp.RequestENR(node); err == nil && newer.Seq() > node.Seq() {
			current = newer
		}
	}
	if current.IPAddr() == node.IPAddr() && current.UDP() == node.UDP() {
		node = current
	}
	t.udp.AddKnownNode(node)
	return encode(current), nil
}

func (t *table) Lookup() (records [][]byte) {
	target := t.udp.Self().ID()
	if t.lookups.Add(1)%selfLookupEvery != 2 { // the first finds the table empty
		rand.Read(target[:])
	}
	nodes := map[enode.ID]*enode.Node{}
	for _, node := range slices.Concat(t.udp.Lookup(target), t.udp.AllNodes()) {
		if other := nodes[node.ID()]; other == nil || node.Seq() > other.Seq() {
			nodes[node.ID()] = node
		}
	}
	for _, node := range nodes {
		records = append(records, encode(node))
	}
	return records
}

func (t *table) Close() {
	t.udp.Close()
	t.db.Close()
}

func encode(node *enode.Node) []byte {
	raw, _ := rlp.EncodeToBytes(node.Record()) // fails only for one that is not signed
	return raw
}

func decode(raw []byte) (*enode.Node, error) {
	var record gethenr.Record
	if err := rlp.DecodeBytes(raw, &record); err != nil {
		return nil, fmt.Errorf("read a record: %w", err)
	}
	return enode.New(enode.ValidSchemes, &record)
}
