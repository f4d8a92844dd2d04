package enr

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	gethcrypto "github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p/enode"
	gethenr "github.com/ethereum/go-ethereum/p2p/enr"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

var (
	secret = bytes.Repeat([]byte{7}, 32)
	key, _ = crypto.UnmarshalSecp256k1PrivateKey(secret)
)

func sign(t testing.TB, fields Fields, addresses ...string) *Record {
	t.Helper()
	for _, address := range addresses {
		fields.Addresses = append(fields.Addresses, ma.StringCast(address))
	}
	record, err := Sign(key, fields)
	if err != nil {
		t.Fatal(err)
	}
	return record
}

// signAny signs whatever it is given.
func signAny(more values) []byte {
	public, _ := key.GetPublic().Raw()
	all := values{keyScheme: []byte(scheme), keyPublic: public}
	maps.Copy(all, more)
	return signItems(all.signed(1))
}

func signItems(signed []byte) []byte {
	signature, _ := Signature(key, encode(listBase, signed))
	return encode(listBase, append(encode(stringBase, signature[:signatureSize]), signed...))
}

func TestGoEthereumReadsOurRecord(t *testing.T) {
	record := sign(t, Fields{Seq: 1 << 40, Capabilities: Relay | Filter, Cluster: 1, Shards: []uint16{300, 2}, UDPPort: 9000},
		"/ip4/192.0.2.1/tcp/8000/ws", "/ip4/192.0.2.1/tcp/60000", "/dns4/node.example/tcp/443/wss")
	node, err := enode.Parse(enode.ValidSchemes, record.String())
	if err != nil {
		t.Fatal(err)
	}
	var shards, capabilities []byte
	if err := errors.Join(node.Load(gethenr.WithEntry("rs", &shards)), node.Load(gethenr.WithEntry("waku2", &capabilities))); err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintf("%d %s %d %d %x %x", node.Seq(), node.IP(), node.TCP(), node.UDP(), shards, capabilities)
	if want := "1099511627776 192.0.2.1 60000 9000 0001020002012c 05"; got != want {
		t.Errorf("go-ethereum reads %s, want %s", got, want)
	}
	if got, want := fmt.Sprint(record.Addresses()), "[/ip4/192.0.2.1/tcp/60000 /dns4/node.example/tcp/443/wss /ip4/192.0.2.1/tcp/8000/ws]"; got != want {
		t.Errorf("the addresses are %s, want %s", got, want)
	}
}

func TestWeReadGoEthereumsRecord(t *testing.T) {
	var theirs gethenr.Record
	theirs.SetSeq(9)
	theirs.Set(gethenr.IPv6Addr(netip.MustParseAddr("2001:db8::1")))
	theirs.Set(gethenr.TCP(30303))
	theirs.Set(gethenr.UDP6(9000))
	theirs.Set(gethenr.WithEntry("rs", []byte{0, 16, 2, 0, 64, 0, 32}))
	theirs.Set(gethenr.WithEntry("eth", []uint{1, 2}))
	if err := enode.SignV4(&theirs, gethcrypto.ToECDSAUnsafe(secret)); err != nil {
		t.Fatal(err)
	}
	raw, _ := rlp.EncodeToBytes(&theirs)
	record, err := Decode(raw)
	if err != nil {
		t.Fatal(err)
	}
	id, _ := peer.IDFromPrivateKey(key)
	udp, _ := record.UDP()
	cluster, _ := record.Cluster()
	got := fmt.Sprint(record.Seq(), record.ID() == id, record.Addresses(), udp, cluster, record.Shards(), record.Portable())
	if want := "9 true [/ip6/2001:db8::1/tcp/30303] [2001:db8::1]:9000 16 [32 64] false"; got != want {
		t.Errorf("read %s, want %s", got, want)
	}
}

func TestSignKeepsWhatMattersMost(t *testing.T) {
	long := "/dns4/" + strings.Repeat("a", 50) + ".example/tcp/443/wss"
	var many []uint16
	for shard := range uint16(100) {
		many = append(many, 10*shard)
	}
	for name, c := range map[string]struct {
		shards      []uint16
		given, want []string
	}{
		"wss before ws": {many[:8],
			[]string{"/dns4/" + strings.Repeat("b", 50) + "/tcp/80/ws", long, "/ip4/192.0.2.1/tcp/60000"}, []string{"/ip4/192.0.2.1/tcp/60000", long}},
		"shards before wss": {many, []string{long, "/ip4/192.0.2.1/tcp/60000"}, []string{"/ip4/192.0.2.1/tcp/60000"}},
		"nothing dialable":  {nil, []string{"/ip4/0.0.0.0/tcp/1000", "/ip6/::/tcp/1000/ws", "/ip4/192.0.2.1/tcp/0", "/ip4/192.0.2.1/udp/1/quic-v1"}, nil},
		"a low port, twice": {many[:1], []string{"/ip4/192.0.2.1/tcp/80", "/ip4/192.0.2.1/tcp/80"}, []string{"/ip4/192.0.2.1/tcp/80"}},
	} {
		record := sign(t, Fields{Seq: 1 << 41, Shards: c.shards, UDPPort: 9000}, c.given...)
		if fmt.Sprint(record.Addresses()) != fmt.Sprint(c.want) || !slices.Equal(record.Shards(), c.shards) || !record.Portable() {
			t.Errorf("%s: addresses %v, shards %v, portable %v", name, record.Addresses(), record.Shards(), record.Portable())
		}
	}
	other, _, _ := crypto.GenerateKeyPair(crypto.Ed25519, 0)
	if _, err := Sign(other, Fields{}); !errors.Is(err, ErrKeyType) {
		t.Errorf("an Ed25519 key gave %v", err)
	}
}

func TestBadRecordsAreRefusedByName(t *testing.T) {
	good := signAny(values{keyIP: {192, 0, 2, 1}})
	highS := bytes.Clone(good)
	var s secp256k1.ModNScalar
	s.SetByteSlice(highS[36:68])
	s.Negate().PutBytesUnchecked(highS[36:68])
	for name, c := range map[string]struct {
		raw    []byte
		reason string
	}{
		"empty":           {nil, Malformed},
		"cut short":       {good[:len(good)-1], Malformed},
		"followed":        {append(bytes.Clone(good), 0), Malformed},
		"changed":         {bytes.Replace(good, []byte{192, 0, 2, 1}, []byte{192, 0, 2, 2}, 1), Forged},
		"high s":          {highS, Forged},
		"oversized":       {signAny(values{"z": make([]byte, 200)}), Oversized},
		"other scheme":    {signAny(values{keyScheme: []byte("v5")}), Malformed},
		"repeated key":    {signItems(append(good[68:], "\x89secp256k1\x01"...)), Malformed},
		"short ip":        {signAny(values{keyIP: {1, 2, 3}}), Malformed},
		"long port":       {signAny(values{keyTCP: {1, 2, 3}}), Malformed},
		"short shards":    {signAny(values{keyShardList: {0, 1, 2, 0, 1}}), Malformed},
		"bad multiaddr":   {signAny(values{keyMultiaddrs: {0, 2, 4, 1}}), Malformed},
		"empty multiaddr": {signAny(values{keyMultiaddrs: {0, 0}}), Malformed},
	} {
		if _, err := Decode(c.raw); Reason(err) != c.reason {
			t.Errorf("%s: got %v, want the reason %s", name, err, c.reason)
		}
	}
}

func TestParseTakesTextAsPeoplePasteIt(t *testing.T) {
	text := sign(t, Fields{}).String()
	for _, pasted := range []string{" " + text + "\r\n", "ENR:" + text[4:], text + "=="} {
		if record, err := Parse(pasted); err != nil || record.String() != text {
			t.Errorf("%q: %v", pasted, err)
		}
	}
}

// FuzzDecode also signs its input, to reach what lies behind the signature.
func FuzzDecode(f *testing.F) {
	record := sign(f, Fields{Seq: 5, Shards: []uint16{1}, UDPPort: 9000}, "/ip4/192.0.2.1/tcp/60000", "/dns4/a.example/tcp/443/tls/ws")
	list, _, _ := cutItem(record.Bytes())
	f.Add(record.Bytes())
	f.Add(list.content[2+signatureSize:])
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, raw := range [][]byte{data, signItems(data)} {
			record, err := Decode(raw)
			if err != nil {
				if Reason(err) == "" {
					t.Fatalf("%v has no reason", err)
				}
				continue
			}
			if _, err := enode.Parse(enode.ValidSchemes, record.String()); err != nil || !bytes.Equal(record.Bytes(), raw) {
				t.Fatalf("took %x, of which go-ethereum says: %v", raw, err)
			}
		}
	})
}
