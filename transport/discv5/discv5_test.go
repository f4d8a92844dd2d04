package discv5

import (
	"bytes"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	gethcrypto "github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p/discover"
	"github.com/ethereum/go-ethereum/p2p/enode"
	gethenr "github.com/ethereum/go-ethereum/p2p/enr"
	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func listen() *net.UDPConn {
	return must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
}

func portOf(conn *net.UDPConn) int { return conn.LocalAddr().(*net.UDPAddr).Port }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// ours is a table, with all that it has logged and refused.
type ours struct {
	transport.Discv5Table
	key  crypto.PrivKey
	conn *net.UDPConn

	mu   sync.Mutex
	said strings.Builder
}

func (o *ours) Write(text []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.said.Write(text)
}

func (o *ours) hasSaid(text string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return strings.Contains(o.said.String(), text)
}

func start(t *testing.T, level slog.Level) *ours {
	o := &ours{conn: listen()}
	o.key, _, _ = crypto.GenerateSecp256k1Key(nil)
	o.Discv5Table = must(Start(transport.Discv5Node{
		Key: must(o.key.Raw()), Socket: o.conn, Logger: slog.New(slog.NewTextHandler(o, &slog.HandlerOptions{Level: level})),
		Refused: func(reason string) { _, _ = o.Write([]byte("refused " + reason)) },
	}))
	t.Cleanup(o.Close)
	return o
}

// publish fails unless the table signs what the node has.
func (o *ours) publish(t *testing.T, addresses ...string) *enr.Record {
	t.Helper()
	fields := enr.Fields{Seq: uint64(time.Now().UnixMilli()), Capabilities: enr.Relay, Cluster: 1, Shards: []uint16{0, 1}, UDPPort: uint16(portOf(o.conn))}
	for _, address := range addresses {
		fields.Addresses = append(fields.Addresses, ma.StringCast(address))
	}
	own := must(enr.Sign(o.key, fields))
	published := must(enr.Decode(must(o.Publish(own.Bytes()))))
	if !maps.EqualFunc(maps.Collect(own.Pairs()), maps.Collect(published.Pairs()), bytes.Equal) {
		t.Fatalf("the node has %s, and the table %s", own, published)
	}
	return published
}

// stock is go-ethereum's own node.
func stock(t *testing.T, id string) *discover.UDPv5 {
	conn, key, db := listen(), must(gethcrypto.GenerateKey()), must(enode.OpenDB(""))
	local := enode.NewLocalNode(db, key)
	local.SetStaticIP(net.IPv4(127, 0, 0, 1))
	local.SetFallbackUDP(portOf(conn))
	udp := must(discover.ListenV5(conn, local, discover.Config{PrivateKey: key, V5ProtocolID: (*[6]byte)([]byte(id)), PingInterval: time.Hour}))
	t.Cleanup(func() { udp.Close(); db.Close() })
	return udp
}

func TestTheTableGivesOutTheNodesRecord(t *testing.T) {
	o, other := start(t, slog.LevelInfo), stock(t, "d5waku")
	first := o.publish(t, "/ip4/127.0.0.1/tcp/60000")
	o.publish(t, "/ip6/::1/tcp/60000", "/ip4/127.0.0.1/tcp/8000/ws")
	var full *enr.Record
	for length := 60; full == nil || len(full.Bytes()) < enr.MaxSize && length < 200; length++ {
		full = o.publish(t, "/ip4/127.0.0.1/tcp/60000", "/dns4/"+strings.Repeat("a", length)+"/tcp/443/wss")
	}
	if len(full.Bytes()) != enr.MaxSize || full.Seq() <= first.Seq() {
		t.Fatalf("the last record has %d bytes, and number %d after %d", len(full.Bytes()), full.Seq(), first.Seq())
	}
	eventually(t, "the record", func() bool {
		got, err := other.RequestENR(must(decode(first.Bytes())))
		return err == nil && got.String() == full.String()
	})
}

func TestPeersCannotTalkTheNodeIntoAnAddress(t *testing.T) {
	o := start(t, slog.LevelInfo)
	record, local := o.publish(t, "/dns4/node.example/tcp/443/wss"), o.Discv5Table.(*table).udp.LocalNode()
	for i := range byte(30) { // as pongs would
		from := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, i}), 9000)
		local.UDPEndpointStatement(from, netip.MustParseAddrPort("198.51.100.1:9000"))
		local.UDPEndpointStatement(from, netip.MustParseAddrPort("[2001:db8::1]:9000"))
	}
	if got := local.Node().String(); got != record.String() {
		t.Errorf("the record became %s", got)
	}
}

func TestFindsWhatASeedKnowsAndCountsWhatIsForged(t *testing.T) {
	o, seed, other := start(t, slog.LevelInfo), stock(t, "d5waku"), stock(t, "d5waku")
	o.publish(t, "/ip4/127.0.0.1/tcp/60000")
	seed.AddKnownNode(other.Self())
	forged := other.Self().Record()
	forged.Set(gethenr.TCP(1234))
	forgedID := seed.Self().ID()
	forgedID[0] ^= 0x80
	seed.AddKnownNode(enode.SignNull(forged, forgedID))

	old := encode(seed.Self())
	seed.LocalNode().Set(gethenr.TCP(60001))
	eventually(t, "the seed's current record", func() bool {
		current, _ := o.Greet(old)
		return bytes.Equal(current, encode(seed.Self()))
	})
	eventually(t, "the other node", func() bool {
		o.Discv5Table.(*table).udp.Lookup(other.Self().ID()) // a random target may never lead to it
		return len(o.Lookup()) == 2 && o.hasSaid("refused bad_record")
	})
	if o.hasSaid("level=") {
		t.Error("strangers can write to the log at level info")
	}
}

func TestEthereumsNodesAreRefusedInOurLog(t *testing.T) {
	o := start(t, slog.LevelDebug)
	if _, err := stock(t, "discv5").Ping(must(decode(o.publish(t, "/ip4/127.0.0.1/tcp/60000").Bytes()))); err == nil {
		t.Error("it answers under Ethereum's protocol id")
	}
	eventually(t, "the refusal", func() bool { return o.hasSaid("refused bad_packet") && o.hasSaid(`level=DEBUG msg="discv5: Bad`) })
}
