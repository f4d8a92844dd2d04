package enrtree

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	gethcrypto "github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p/dnsdisc"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	return key
}

func newRecords(count int) (records []*enr.Record) {
	for range count {
		record, _ := enr.Sign(newKey(), enr.Fields{Seq: 1, Capabilities: enr.Relay})
		records = append(records, record)
	}
	return records
}

// names stands in for DNS.
type names struct {
	texts   map[string]string
	lookups atomic.Int32
}

func newNames() *names { return &names{texts: map[string]string{}} }

func (n *names) lookup(_ context.Context, name string) ([]string, error) {
	n.lookups.Add(1)
	if text, has := n.texts[name]; has {
		return []string{"v=spf1 -all", text}, nil
	}
	return nil, enr.Refuse(Missing, "there is no TXT record")
}

func (n *names) publish(t testing.TB, key crypto.PrivKey, domain string, seq uint64, records []*enr.Record, links ...URL) URL {
	t.Helper()
	zone, err := Sign(key, domain, seq, records, links)
	if err != nil {
		t.Fatal(err)
	}
	maps.Copy(n.texts, zone.Texts)
	return zone.URL
}

// publishAny signs whatever it is given.
func (n *names) publishAny(key crypto.PrivKey, records, links []string) {
	const domain = "nodes.test"
	zone, _ := Sign(key, domain, 1, nil, nil)
	zone.Texts[domain], _ = root{records: zone.add(records), links: zone.add(links), seq: 1}.sign(key)
	maps.Copy(n.texts, zone.Texts)
}

func urlOf(key crypto.PrivKey, domain string) URL {
	zone, _ := Sign(key, domain, 0, nil, nil)
	return zone.URL
}

func want(t *testing.T, listing Listing, records int, whole bool, reasons ...string) {
	t.Helper()
	var got []string
	for _, fault := range listing.Faults {
		got = append(got, enr.Reason(fault))
	}
	if len(listing.Records) != records || (listing.Err == nil) != whole || !slices.Equal(slices.Compact(got), reasons) {
		t.Errorf("got %d records, %v and the faults %.500v; want %d and %v", len(listing.Records), listing.Err, fmt.Sprint(listing.Faults), records, reasons)
	}
}

func TestWeReadGoEthereumsTree(t *testing.T) {
	for _, count := range []int{0, 1, 40} {
		var nodes []*enode.Node
		records := newRecords(count)
		for _, record := range records {
			nodes = append(nodes, enode.MustParse(record.String()))
		}
		dns := newNames()
		linked := dns.publish(t, newKey(), "other.test", 1, newRecords(2))
		tree, err := dnsdisc.MakeTree(3, nodes, []string{linked.String()})
		if err != nil {
			t.Fatal(err)
		}
		key, _ := gethcrypto.GenerateKey()
		text, _ := tree.Sign(key, "nodes.test")
		maps.Copy(dns.texts, tree.ToTXT("nodes.test"))
		url, err := ParseURL(text)
		if err != nil {
			t.Fatal(err)
		}
		want(t, NewReader(url, dns.lookup).Read(t.Context()), count+2, true)
	}
}

func TestBadTreesAreRefusedByNameWithinBounds(t *testing.T) {
	key, records := newKey(), newRecords(3)
	good, leaf := textsOf(records), hashOf(records[0].String())+".nodes.test"
	for name, c := range map[string]struct {
		spoil   func(*names)
		records int
		whole   bool
		reasons []string
	}{
		"no root":      {func(n *names) { n.texts["nodes.test"] = "hello" }, 0, false, []string{Missing}},
		"cut root":     {func(n *names) { n.texts["nodes.test"] = n.texts["nodes.test"][:120] }, 0, false, []string{enr.Malformed}},
		"another key":  {func(n *names) { n.publish(t, newKey(), "nodes.test", 2, records) }, 0, false, []string{enr.Forged}},
		"lost leaf":    {func(n *names) { delete(n.texts, leaf) }, 2, false, []string{Missing}},
		"swapped leaf": {func(n *names) { n.texts[leaf] = newRecords(1)[0].String() }, 2, false, []string{WrongHash}},
		"branch loop":  {func(n *names) { n.texts[leaf] = branchPrefix + leaf[:hashLength] }, 2, false, []string{WrongHash}},
		"link loop": {func(n *names) {
			n.publish(t, key, "nodes.test", 1, records, n.publish(t, key, "back.test", 1, newRecords(1), urlOf(key, "nodes.test")))
		}, 4, true, []string{Loop}},
		"endless links": {func(n *names) {
			for i := range 100 {
				n.publish(t, key, fmt.Sprintf("t%d.test", i), 1, nil, urlOf(key, fmt.Sprintf("t%d.test", i+1)))
			}
			n.publish(t, key, "nodes.test", 1, records, urlOf(key, "t0.test"))
		}, 3, false, []string{TooLarge}},
		"endless branches": {func(n *names) {
			top := branchPrefix
			for range 3 * maxEntries {
				n.texts[hashOf(top)+".nodes.test"], top = top, branchPrefix+hashOf(top)+","+hashOf(top)
			}
			n.publishAny(key, append(good, top), nil)
		}, 3, false, []string{TooLarge}},
		"mostly lost": {func(n *names) {
			var lost []string
			for i := range 200 {
				lost = append(lost, branchPrefix+hashOf(fmt.Sprint(i)))
			}
			n.publishAny(key, lost, nil)
		}, 0, false, []string{Missing}},
		"bad records": {func(n *names) {
			text := records[0].String()
			n.publishAny(key, append(good, text[:20]+"AAAA"+text[24:], text+strings.Repeat("A", 300), urlOf(key, "x.test").String()), nil)
		}, 3, true, []string{enr.Forged, enr.Oversized, enr.Malformed}},
		"huge entry": {func(n *names) { n.publishAny(key, append(good, strings.Repeat("A", 60000)), nil) }, 3, false, []string{TooLarge}},
	} {
		t.Run(name, func(t *testing.T) {
			dns := newNames()
			url := dns.publish(t, key, "nodes.test", 1, records)
			c.spoil(dns)
			listing := NewReader(url, dns.lookup).Read(t.Context())
			want(t, listing, c.records, c.whole, c.reasons...)
			if dns.lookups.Load() > maxEntries+maxTrees || len(listing.Faults) > maxFailures+lookupsAtOnce {
				t.Errorf("%d look-ups, %d faults", dns.lookups.Load(), len(listing.Faults))
			}
		})
	}
}

func TestATreeChangesOnlyForwards(t *testing.T) {
	dns, key, records := newNames(), newKey(), newRecords(20)
	reader := NewReader(dns.publish(t, key, "nodes.test", 5, records), dns.lookup)
	want(t, reader.Read(t.Context()), 20, true)
	dns.lookups.Store(0)
	if want(t, reader.Read(t.Context()), 20, true); dns.lookups.Load() != 1 {
		t.Errorf("an unchanged tree took %d look-ups", dns.lookups.Load())
	}
	dns.publish(t, key, "nodes.test", 6, records[:10])
	want(t, reader.Read(t.Context()), 10, true)
	dns.publish(t, key, "nodes.test", 5, records)
	want(t, reader.Read(t.Context()), 10, false, Stale)
	want(t, reader.Read(t.Context()), 10, false, Stale)
	clear(dns.texts)
	want(t, reader.Read(t.Context()), 10, false, Missing)
}

func TestFollowRetriesSoonAndThenRests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dns, key, began := newNames(), newKey(), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
		defer cancel()
		var reads []string
		NewReader(urlOf(key, "nodes.test"), dns.lookup).Follow(ctx, DefaultInterval, func(listing Listing) {
			if reads = append(reads, fmt.Sprint(time.Since(began), " ", len(listing.Records))); len(reads) == 3 {
				dns.publish(t, key, "nodes.test", 1, newRecords(1))
			}
		})
		if got, want := strings.Join(reads, ", "), "0s 0, 1s 0, 3s 0, 7s 1, 10m7s 1"; got != want {
			t.Errorf("read at %s, want %s", got, want)
		}
	})
}

func TestURLsAndNameServersAsPeopleTypeThem(t *testing.T) {
	url := urlOf(newKey(), "nodes.test")
	for _, text := range []string{" " + url.String() + "./\r\n", strings.ToUpper(url.String()), strings.ToLower(url.String())} {
		if got, err := ParseURL(text); got != url {
			t.Errorf("%q: %v", text, err)
		}
	}
	for _, text := range []string{"enrtree://nodes.test", "enrtree://AAAA@nodes.test", url.String() + "..", url.String() + "\x1b[0m", url.String() + ":53"} {
		if _, err := ParseURL(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
	for text, want := range map[string]string{"192.0.2.1": "192.0.2.1:53", "[::1]": "[::1]:53", "::1": "[::1]:53", "[::1]:5353": "[::1]:5353", "dns.test": "", "192.0.2.1:0": ""} {
		if server, err := ParseNameServer(" " + text + "\r\n"); (err != nil) != (want == "") || err == nil && server.address.String() != want {
			t.Errorf("%q gave %v, %v", text, server.address, err)
		}
	}
}

// FuzzRead has its input signed, to reach what lies behind the hashes.
func FuzzRead(f *testing.F) {
	key, dns := newKey(), newNames()
	url := dns.publish(f, key, "nodes.test", 1, nil)
	f.Add(dns.texts["nodes.test"], newRecords(1)[0].String(), url.String())
	f.Add("", branchPrefix+hashOf(branchPrefix), branchPrefix)
	f.Fuzz(func(t *testing.T, rootText, record, link string) {
		dns := newNames()
		dns.publishAny(key, []string{record}, []string{link})
		faults := NewReader(url, dns.lookup).Read(t.Context()).Faults
		dns.texts["nodes.test"] = rootText
		for _, fault := range append(faults, NewReader(url, dns.lookup).Read(t.Context()).Faults...) {
			if enr.Reason(fault) == "" || strings.ContainsFunc(fault.Error(), func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Fatalf("%q has no reason, or is not plain text", fault)
			}
		}
	})
}
