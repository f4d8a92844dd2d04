package book

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// Nothing here is dialled.
var (
	stranger  = At(PeerExchange, netip.MustParseAddr("198.51.100.7"))
	neighbour = At(PeerExchange, netip.MustParseAddr("10.0.0.7"))
)

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	return key
}

func sign(t *testing.T, key crypto.PrivKey, seq uint64, cluster uint16, addresses ...string) *enr.Record {
	t.Helper()
	fields := enr.Fields{Seq: seq, Capabilities: enr.Relay, Cluster: cluster, Shards: []uint16{0}}
	for _, address := range addresses {
		fields.Addresses = append(fields.Addresses, ma.StringCast(address+"/tcp/60000"))
	}
	record, err := enr.Sign(key, fields)
	if err != nil {
		t.Fatal(err)
	}
	return record
}

func wantReason(t *testing.T, err error, reason string) {
	t.Helper()
	if enr.Reason(err) != reason {
		t.Fatalf("got %q (%v), want %q", enr.Reason(err), err, reason)
	}
}

func anyRecord(Entry) bool { return true }

func TestReach(t *testing.T) {
	for needed, addresses := range map[Reach][]string{
		0:         {"192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1", "64:ff9b::c000:201", "100.128.0.1"},
		Loopback:  {"127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1", "64:ff9b::7f00:1", "2002:7f00:1::"},
		LinkLocal: {"169.254.1.1", "fe80::1", "fe80::1%eth0", "::ffff:169.254.1.1"},
		Private:   {"10.1.1.1", "172.16.0.1", "192.168.1.1", "100.64.0.1", "198.18.0.1", "fd00::1", "fec0::1", "::ffff:10.0.0.1", "2002:a00:1::"},
		nowhere:   {"0.0.0.0", "0.1.2.3", "::", "::ffff:0.0.0.0", "::7f00:1", "224.0.0.1", "ff02::1", "255.255.255.255", "240.0.0.1"},
	} {
		for _, text := range addresses {
			for source, allowed := range map[string]Reach{"192.0.2.9": 0, "10.0.0.9": Private, "127.0.0.1": Private | Loopback, "fe80::9": LinkLocal, "0.0.0.0": 0} {
				if got := ReachOf(netip.MustParseAddr(source)).Allows(netip.MustParseAddr(text)); got != (needed&^allowed == 0) {
					t.Errorf("a source at %s may name %s: %v", source, text, got)
				}
			}
			if got := Reach(0xff).Allows(netip.MustParseAddr(text)); got != (needed != nowhere) {
				t.Errorf("the widest reach allows %s: %v", text, got)
			}
		}
	}
}

func TestANewerRecordWinsAndAStaleOneIsCounted(t *testing.T) {
	b, key := New("", 1, nil), newKey()
	first, second := sign(t, key, 1, 1, "/ip4/192.0.2.1"), sign(t, key, 2, 1, "/ip4/192.0.2.2")
	wantReason(t, b.AddLive(first, stranger), "")
	wantReason(t, b.Add(second, stranger), "")
	wantReason(t, b.Add(second, neighbour), "")
	wantReason(t, b.Add(first, stranger), Stale)
	wantReason(t, b.Add(sign(t, key, 2, 1, "/ip4/192.0.2.3"), stranger), Stale)
	if e, _ := b.Get(first.ID()); e.Record != second || e.IsLive() {
		t.Errorf("the book has %v, live: %v", e.Addresses(), e.IsLive())
	}
	if count := testutil.ToFloat64(b.refused.WithLabelValues("peer_exchange", Stale)); count != 2 {
		t.Errorf("counted %v", count)
	}
	wantReason(t, b.Add(sign(t, key, 3, 2, "/ip4/192.0.2.2"), stranger), OtherCluster)
	if len(b.Entries()) != 0 {
		t.Error("a node that has left the cluster is kept")
	}
	forged := second.Bytes()
	forged[10]++
	wantReason(t, b.AddRaw(forged, stranger), enr.Forged)
}

func TestARecordNamesOnlyWhatItsSourceMay(t *testing.T) {
	b, key := New("", 1, nil), newKey()
	wantReason(t, b.Add(sign(t, key, 1, 1), stranger), NoAddress)
	wantReason(t, b.Add(sign(t, key, 1, 1, "/ip4/10.0.0.1", "/ip4/127.0.0.1"), stranger), OutOfReach)
	wantReason(t, b.Add(sign(t, key, 1, 1, "/ip4/10.0.0.1", "/ip4/127.0.0.1"), neighbour), "")
	if got := fmt.Sprint(b.Entries()[0].Addresses()); got != "[/ip4/10.0.0.1/tcp/60000]" {
		t.Errorf("a neighbour's word gives %s", got)
	}
	wantReason(t, b.Add(sign(t, key, 2, 1, "/ip4/10.0.0.1", "/ip4/192.0.2.1"), stranger), "")
	if got := fmt.Sprint(b.Entries()[0].Addresses()); got != "[/ip4/192.0.2.1/tcp/60000]" {
		t.Errorf("a stranger's newer record gives %s", got)
	}
}

// A neighbour's peer exchange passes on what strangers have signed.
func TestANeighbourLendsAPublicNodeNoReach(t *testing.T) {
	b := New("", 1, nil)
	record := sign(t, newKey(), 1, 1, "/ip4/192.0.2.1", "/ip4/10.0.0.1")
	for _, source := range []Source{neighbour, stranger, neighbour} {
		wantReason(t, b.Add(record, source), "")
		if e, _ := b.Get(record.ID()); e.Source.Reach != 0 {
			t.Errorf("it leads to %s", e.Addresses())
		}
	}
}

func TestNobodyFloodsTheBook(t *testing.T) {
	b := New("", 1, nil)
	b.most = bounds{all: 40, perSource: 12, perNetwork: 4}
	honest := sign(t, newKey(), 1, 1, "/ip4/192.0.2.1")
	wantReason(t, b.AddLive(honest, Source{Kind: DNS}), "")
	unproven := sign(t, newKey(), 1, 1, "/dns4/node.example")
	wantReason(t, b.Add(unproven, Source{Kind: DNS}), "")
	flood := func(count, want int, source func(int) Source, address string) {
		t.Helper()
		for i := range count {
			_ = b.Add(sign(t, newKey(), 1, 1, address), source(i))
		}
		_, hasHonest := b.Get(honest.ID())
		_, hasUnproven := b.Get(unproven.ID())
		if got := len(b.Entries()); got != want || !hasHonest || !hasUnproven {
			t.Fatalf("the book has %d records, want %d, and the first two: %v, %v", got, want, hasHonest, hasUnproven)
		}
	}
	many := func(i int) Source { return Source{Kind: PeerExchange, Name: fmt.Sprint(i % 5)} }
	flood(10, 1+b.most.perNetwork, many, "/ip4/192.0.2.2")
	flood(20, 1+b.most.perNetwork+b.most.perSource, func(int) Source { return stranger }, "/dns4/flood.example")
	flood(50, b.most.all, many, "/dns4/flood.example")
}

func TestOnlyLiveRecordsAreSampled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, record := New("", 1, nil), sign(t, newKey(), 1, 1, "/ip4/192.0.2.1")
		for _, step := range []struct {
			what          string
			do            func()
			known, sample int
		}{
			{"told", func() { _ = b.Add(record, stranger) }, 1, 0},
			{"answered", func() { b.MarkLive(record.ID()) }, 1, 1},
			{"unreachable", func() { b.MarkDead(record.ID()) }, 1, 0},
			{"answered again", func() { _ = b.AddLive(record, stranger) }, 1, 1},
			{"silent", func() { time.Sleep(LiveFor); _ = b.Add(record, stranger) }, 1, 0},
			{"unheard of", func() { time.Sleep(keptFor + time.Second) }, 0, 0},
		} {
			step.do()
			if known, sample := len(b.Entries()), len(b.Sample(5, anyRecord)); known != step.known || sample != step.sample {
				t.Errorf("%s: %d known and %d sampled", step.what, known, sample)
			}
		}
	})
}
