package walker

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// wire is a socket of make-believe, so no address in these tests is written to.
type wire struct {
	PacketConn
	arrivals []netip.AddrPort
}

func (w *wire) ReadFromUDPAddrPort([]byte) (_ int, from netip.AddrPort, _ error) {
	if len(w.arrivals) == 0 {
		return 0, from, net.ErrClosed
	}
	from, w.arrivals = w.arrivals[0], w.arrivals[1:]
	return 1, from, nil
}

func (*wire) WriteToUDPAddrPort(packet []byte, _ netip.AddrPort) (int, error) {
	return len(packet), nil
}
func (*wire) LocalAddr() net.Addr { return &net.UDPAddr{Port: 9000} }

// table finds the same nodes each time. Those with an answer give it when greeted through the socket.
type table struct {
	socket *Socket
	short  atomic.Bool

	mu        sync.Mutex
	found     [][]byte
	answers   map[string][]byte
	greeted   map[string]int
	endpoints map[string]netip.AddrPort
}

func (t *table) Lookup() [][]byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.found
}

func (t *table) Greet(raw []byte) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.endpoints[string(raw)].IsValid() { // decoding is slow
		record, _ := enr.Decode(raw)
		t.endpoints[string(raw)], _ = record.UDP()
	}
	if _, err := t.socket.WriteToUDPAddrPort(nil, t.endpoints[string(raw)]); err != nil {
		return nil, err
	}
	if t.greeted[string(raw)]++; t.answers[string(raw)] == nil {
		return nil, errors.New("timeout")
	}
	return t.answers[string(raw)], nil
}

func (t *table) has(records ...*enr.Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, record := range records {
		t.found, t.answers[string(record.Bytes())] = append(t.found, record.Bytes()), record.Bytes()
	}
}

func (t *table) greetings(record *enr.Record) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.greeted[string(record.Bytes())]
}

func recordAt(cluster uint16, hosts ...string) *enr.Record {
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	fields := enr.Fields{Seq: 1, Capabilities: enr.Relay, Cluster: cluster, Shards: []uint16{0}, UDPPort: 9000}
	for _, host := range hosts {
		fields.Addresses = append(fields.Addresses, ma.StringCast(host+"/tcp/60000"))
	}
	record, _ := enr.Sign(key, fields)
	return record
}

func walk(t *testing.T, own *enr.Record, bootnodes ...*enr.Record) (*Walker, *table) {
	b := book.New("", 1, nil)
	tab := &table{socket: Guard(&wire{}, b), answers: map[string][]byte{}, greeted: map[string]int{}, endpoints: map[string]netip.AddrPort{}}
	tab.short.Store(true)
	w := New(Config{Table: tab, Socket: tab.socket, Book: b, Bootnodes: bootnodes, Cluster: 1, Own: func() *enr.Record { return own }, IsShort: tab.short.Load})
	ctx, stop := context.WithCancel(t.Context())
	t.Cleanup(stop)
	go w.Run(ctx)
	return w, tab
}

func wantWarnings(t *testing.T, w *Walker, kinds ...string) {
	t.Helper()
	var got []string
	for _, warning := range w.Warnings() {
		got = append(got, warning.GetKind())
	}
	if !slices.Equal(got, kinds) {
		t.Errorf("warned of %v, want %v", got, kinds)
	}
}

func TestLookupsSlowDownWithEnoughPeers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, tab := walk(t, nil)
		lookupsIn := func(d time.Duration) int {
			before := testutil.ToFloat64(w.lookups)
			time.Sleep(d)
			synctest.Wait()
			return int(testutil.ToFloat64(w.lookups) - before)
		}
		synctest.Wait()
		short := lookupsIn(10 * time.Minute)
		tab.short.Store(false)
		content := lookupsIn(10*time.Minute + 10*time.Second)
		tab.short.Store(true)
		if again := lookupsIn(2 * time.Second); short != 120 || content != 10 || again != 1 {
			t.Errorf("%d lookups while short of peers, %d with enough, and %d on losing one", short, content, again)
		}
	})
}

func TestOnlyNodesThatAnswerEnterTheBook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, tab := walk(t, nil)
		good, silent, foreign := recordAt(1, "/ip4/192.0.2.1", "/ip4/127.0.0.1"), recordAt(1, "/ip4/192.0.2.2"), recordAt(2, "/ip4/192.0.2.3")
		inside := []*enr.Record{recordAt(1, "/ip4/127.0.0.1"), recordAt(1, "/ip4/100.64.0.1")}
		tab.has(append(inside, good, foreign)...)
		tab.mu.Lock()
		tab.found = append(tab.found, silent.Bytes())
		tab.mu.Unlock()
		time.Sleep(time.Hour)

		entries := w.config.Book.Entries()
		if len(entries) != 1 || entries[0].Record.ID() != good.ID() || !entries[0].IsLive() || len(entries[0].Addresses()) != 1 {
			t.Fatalf("the book has %v", entries)
		}
		if tab.greetings(foreign)+tab.greetings(inside[0])+tab.greetings(inside[1]) > 0 || tab.greetings(good) != 6 || tab.greetings(silent) > 12 {
			t.Errorf("greeted a good node %d times, and a silent one %d times, or one that it should not", tab.greetings(good), tab.greetings(silent))
		}
	})
}

func TestTheBooksRecordsAreSeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, tab := walk(t, recordAt(1, "/ip4/10.0.0.2"))
		time.Sleep(2 * warnAfter)
		wantWarnings(t, w)
		seed := recordAt(1, "/ip4/10.0.0.1")
		if err := w.config.Book.Add(seed, book.Source{Kind: book.DNS, Reach: book.Private}); err != nil {
			t.Fatal(err)
		}
		if time.Sleep(time.Minute); tab.greetings(seed) == 0 {
			t.Error("it was never greeted")
		}
		time.Sleep(warnAfter)
		wantWarnings(t, w, "discv5_alone")
	})
}

func TestWarnsOfSilentBootnodesAndOfBeingBehindNAT(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bootnode := recordAt(1, "/ip4/192.0.2.1")
		w, tab := walk(t, recordAt(1, "/ip4/10.0.0.2"), bootnode)
		time.Sleep(time.Hour)
		wantWarnings(t, w, "discv5_alone")
		if tries := tab.greetings(bootnode); tries < 700 {
			t.Errorf("a node that is alone tried its bootnode %d times in an hour", tries)
		}
		tab.has(bootnode)
		time.Sleep(3 * steadyPause)
		wantWarnings(t, w, "discv5_no_address")
	})
}

func TestTheSocketAnswersCallersWithinItsRates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		flooder, caller := netip.MustParseAddrPort("192.0.2.1:9000"), netip.MustParseAddrPort("10.0.0.1:9000")
		mapped := netip.MustParseAddrPort("[::ffff:10.0.0.1]:9000")
		s := Guard(&wire{arrivals: append(slices.Repeat([]netip.AddrPort{flooder}, 5000), mapped)}, book.New("", 1, nil))
		read := map[netip.AddrPort]int{}
		for _, from, err := s.ReadFromUDPAddrPort(nil); err == nil; _, from, err = s.ReadFromUDPAddrPort(nil) {
			read[from]++
		}
		if read[flooder] != packetsPerAddress || read[caller] != 1 {
			t.Errorf("read %v", read)
		}
		_, toCaller := s.WriteToUDPAddrPort(nil, caller)
		_, toOther := s.WriteToUDPAddrPort(nil, netip.MustParseAddrPort("10.0.0.1:53"))
		if toCaller != nil || !errors.Is(toOther, errOutOfReach) {
			t.Errorf("writing to the caller: %v, and to another of its ports: %v", toCaller, toOther)
		}
	})
}
