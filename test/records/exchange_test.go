package records_test

import (
	"bytes"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/p2p/enr"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func query(count uint64) harness.Fields {
	return harness.Fields{}.Bytes(1, harness.Fields{}.Uint(1, count))
}

func TestAFleetHandsOutItsLiveNamedPeersAndNobodyElse(t *testing.T) {
	t.Parallel()
	byAddress, byRecord := start(t, transport.Config{}), start(t, transport.Config{})
	node := start(t, transport.Config{Peers: []string{byAddress.Addrs()[0], " " + byRecord.ENR() + "\r\n"}})
	uninvited := start(t, transport.Config{Peers: node.Addrs()[:1]})
	publish(t, uninvited, "hello")
	awaitStored(t, byRecord, "hello")

	want := slices.Sorted(slices.Values([]string{byAddress.ENR(), byRecord.ENR()}))
	if got := harness.AwaitOffer(t, node.Addrs()[0], 2); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	asker := harness.Connect(t, node.Addrs()[0])
	for count, want := range map[uint64]int{0: 0, 1: 1, 1 << 63: 2} {
		answer := asker.Ask(t, harness.PeerExchange, query(count))
		if got := harness.RecordsIn(t, answer); len(got) != want || answer.Get(t, 2).GetUint(t, 10) != 200 {
			t.Errorf("asked for %d, got %v", count, got)
		}
	}
	must(t, byAddress.Shutdown(t.Context()))
	if got := harness.AwaitOffer(t, node.Addrs()[0], 1); got[0] != byRecord.ENR() {
		t.Errorf("after a peer has left, %v is handed out", got)
	}
}

// foreign starts a node, and a record of it that go-ethereum has signed. It plays one that does not tell its own.
func foreign(t *testing.T, entries ...enr.Entry) (record string) {
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	secret, _ := key.Raw()
	h := harness.NewListener(t, libp2p.Identity(key))
	start(t, transport.Config{Host: h})
	h.RemoveStreamHandler("/wakurouter/record/1.0.0")
	port, _ := strconv.Atoi(strings.Split(harness.AddrOf(h), "/")[4])
	return signed(t, secret, append(entries, enr.TCP(port))...)
}

func TestEachClientGetsOnlyRecordsThatItCanBear(t *testing.T) {
	t.Parallel()
	relays := enr.WithEntry("waku2", []byte{1})
	plain := foreign(t, relays)
	proxied := start(t, transport.Config{Announce: []string{"/dns4/node.invalid/tcp/443/wss"}})
	unfit := []string{
		foreign(t, enr.WithEntry("waku2", []byte{4})), // a light peer
		foreign(t, relays, enr.WithEntry("eth", []uint{1})),
		foreign(t, relays, enr.UDP(80)),
		foreign(t, relays, enr.WithEntry("rs", []byte{0, 9, 1, 0, 0})),
	}
	node := start(t, transport.Config{Peers: append(unfit, plain, proxied.Addrs()[0])})
	harness.Eventually(t, "every link", func() bool {
		return len(node.Peers()) == 6 && harness.Metric(t, node.Metrics(), "wakurouter_relay_named_peers_down") == 0
	})
	tcp, ws := node.Addrs()[0], node.Addrs()[1]
	if got := harness.AwaitOffer(t, ws, 2); !slices.Contains(got, plain) || !slices.Contains(got, proxied.ENR()) {
		t.Errorf("a browser gets %v", got)
	}
	likeNwaku := query(60).Bytes(2, harness.Fields{}.Uint(10, 0))
	for asker, got := range map[string][]string{
		"go-waku":              harness.Connect(t, tcp).AskForPeers(t),
		"nwaku over WebSocket": harness.RecordsIn(t, harness.Connect(t, ws).Ask(t, harness.PeerExchange, likeNwaku)),
	} {
		if !slices.Equal(got, []string{plain}) {
			t.Errorf("%s gets %v", asker, got)
		}
	}
}

func TestPeerExchangeRefusesInWordsThatNwakuKnows(t *testing.T) {
	t.Parallel()
	node := start(t, transport.Config{Rates: transport.Rates{PeerExchange: transport.Rate{Count: 3, Per: time.Hour}}})
	asker := harness.Connect(t, node.Addrs()[0])
	for _, step := range []struct {
		request harness.Fields
		status  uint64
	}{{harness.Fields{0xff}, 400}, {query(1).Bytes(9, make([]byte, 10_000)), 400}, {query(1), 200}, {query(1), 429}} {
		answer := asker.Ask(t, harness.PeerExchange, step.request)
		if got := answer.Get(t, 2).GetUint(t, 10); got != step.status || len(harness.RecordsIn(t, answer)) > 0 {
			t.Errorf("%.20x got %d, want %d", step.request, got, step.status)
		}
	}
	if got := harness.Metric(t, node.Metrics(), "wakurouter_requests_total", "peer-exchange", "429"); got != 1 {
		t.Errorf("counted %v refusals", got)
	}
	off := harness.Connect(t, start(t, transport.Config{NoPeerExchange: true}).Addrs()[0])
	if _, err := off.NewStream(t.Context(), off.Node.ID, harness.PeerExchange); err == nil {
		t.Error("peer exchange is off, and still served")
	}
}

// teller is a stock host that gives each of its answers in turn, and the last from then on.
func teller(t *testing.T, answers ...harness.Fields) (address string, asked *atomic.Int64) {
	h, asked := harness.NewListener(t), new(atomic.Int64)
	h.SetStreamHandler(harness.PeerExchange, func(stream network.Stream) {
		defer stream.Close()
		_, _ = io.ReadAll(stream)
		_, _ = stream.Write(answers[min(int(asked.Add(1)), len(answers))-1].Frame())
	})
	return harness.AddrOf(h), asked
}

// answerOf is as go-waku writes it, with no query and no status.
func answerOf(records ...[]byte) harness.Fields {
	var response harness.Fields
	for _, record := range records {
		response = response.Bytes(1, harness.Fields{}.Bytes(1, record))
	}
	return harness.Fields{}.Bytes(2, response)
}

func TestANodeAsksOnlyWhenToldToAndTakesOnlyGoodRecords(t *testing.T) {
	t.Parallel()
	wanted := start(t, transport.Config{})
	good := rawOf(wanted.ENR())
	forged := bytes.Clone(good)
	forged[10]++
	secret, _ := wanted.Identity().Raw()
	stale := rawOf(signed(t, secret, enr.TCP(enode.MustParse(wanted.ENR()).TCP())))
	address, _ := teller(t, answerOf(make([]byte, 100_000)), answerOf(forged, make([]byte, 301), good[:99], good, stale))
	unasked, asked := teller(t, answerOf(good))

	quiet := start(t, transport.Config{Peers: []string{unasked}})
	seeker := start(t, transport.Config{Peers: []string{address}, AskForPeers: true})
	harness.Eventually(t, "the node that was told of to be dialled", func() bool { return isConnected(seeker, wanted) })
	harness.Eventually(t, "each refusal to be counted", func() bool {
		return refused(t, seeker, "peer_exchange", "oversized") >= 2 && !slices.ContainsFunc([]string{"forged", "malformed", "stale"},
			func(reason string) bool { return refused(t, seeker, "peer_exchange", reason) == 0 })
	})
	if got := harness.AwaitOffer(t, seeker.Addrs()[0], 1); got[0] != wanted.ENR() {
		t.Errorf("it hands out %v", got)
	}
	if asked.Load() > 0 || len(quiet.Peers()) != 1 {
		t.Errorf("a node without discovery asked %d times, and has %d peers", asked.Load(), len(quiet.Peers()))
	}
}

func TestANamedPeerCannotPassOffAnothersRecord(t *testing.T) {
	t.Parallel()
	other, h := start(t, transport.Config{}), harness.NewListener(t)
	start(t, transport.Config{Host: h})
	h.SetStreamHandler("/wakurouter/record/1.0.0", func(stream network.Stream) {
		defer stream.Close()
		_, _ = stream.Write(harness.Fields(rawOf(other.ENR())).Frame())
	})
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{Peers: []string{harness.AddrOf(h)}}})
	harness.Eventually(t, "the record to be refused", func() bool { return refused(t, node, "configured", "forged") > 0 })
	if got := harness.Connect(t, node.Addrs()[0]).AskForPeers(t); len(got) > 0 {
		t.Errorf("it hands out %v", got)
	}
}

// In a fleet it is chance which of two nodes dials the other.
func TestANamedPeerIsAskedThoughItDialledFirst(t *testing.T) {
	t.Parallel()
	wanted, h := start(t, transport.Config{}), harness.NewListener(t)
	h.SetStreamHandler(harness.PeerExchange, func(stream network.Stream) {
		defer stream.Close()
		_, _ = stream.Write(answerOf(rawOf(wanted.ENR())).Frame())
	})
	address := harness.AddrOf(h)
	h.Network().(*swarm.Swarm).ListenClose(h.Network().ListenAddresses()...)
	seeker := start(t, transport.Config{Peers: []string{address}, AskForPeers: true})
	at, err := peer.AddrInfoFromString(seeker.Addrs()[0])
	must(t, err)
	must(t, h.Connect(t.Context(), *at))
	harness.Eventually(t, "the node that was told of to be dialled", func() bool { return isConnected(seeker, wanted) })
}

func TestACallersHostKeepsItsOwnPeerExchange(t *testing.T) {
	t.Parallel()
	h, told := harness.NewListener(t), start(t, transport.Config{}).ENR()
	h.SetStreamHandler(harness.PeerExchange, func(stream network.Stream) {
		defer stream.Close()
		_, _ = io.ReadAll(stream)
		_, _ = stream.Write(answerOf(rawOf(told)).Frame())
	})
	node := start(t, transport.Config{Host: h})
	answer := harness.Connect(t, harness.AddrOf(h)).Ask(t, harness.PeerExchange, query(1))
	if len(answer.Get(t, 2).All(1)) != 1 {
		t.Error("the node answers in its place")
	}
	if must(t, node.Shutdown(t.Context())); !slices.Contains(h.Mux().Protocols(), harness.PeerExchange) {
		t.Error("the node has taken the protocol with it")
	}
}

func TestPeerExchangeHandsOutNobodyWhoIsBanned(t *testing.T) {
	t.Parallel()
	unwelcome := start(t, transport.Config{})
	entry := start(t, transport.Config{Peers: []string{unwelcome.ENR()}})
	harness.AwaitOffer(t, entry.Addrs()[0], 1)
	node := start(t, transport.Config{EntryNodes: entry.Addrs()[:1]})
	harness.AwaitOffer(t, node.Addrs()[0], 1)
	_, err := node.Ban(unwelcome.ENR(), 0, "")
	must(t, err)
	if offer := harness.Connect(t, node.Addrs()[0]).AskForPeers(t); slices.Contains(offer, unwelcome.ENR()) {
		t.Errorf("it is still among %v", offer)
	}
}
