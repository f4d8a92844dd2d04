package peerfaults

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	large   = 150<<10 - 100
	stalled = `wakurouter_cut_off_total{reason="stalled"}`
)

// The faults that only time reveals share one node, so that their waits overlap.
// The longest is the 40 s in which a vanished peer answers no probe.
func TestIdlePeersAreClearedAway(t *testing.T) {
	t.Parallel()
	n := serve(t, "--max-connections", "20", "--filter-ttl", "1s")
	for _, address := range []string{n.TCP, n.WS} {
		tunnel := newCable(t, address)
		for _, kind := range eachKind() {
			subscribe(t, tunnel.address, kind)
		}
		tunnel.cut.Store(true)

		// More unfinished handshakes than the node has room for.
		for i := range 400 {
			socket, err := net.Dial("tcp", "127.0.0.1:"+portOf(address))
			check(t, err)
			defer socket.Close()
			_, _ = socket.Write([]byte("GET / HT")[:i%2*8]) // The node may have dropped it already.
		}
	}
	mute := harness.Connect(t, n.TCP).Network()
	var silent []network.Stream
	for range 100 {
		s, err := mute.Conns()[0].NewStream(t.Context())
		check(t, err)
		silent = append(silent, s)
	}

	var good []subscriber
	for _, address := range []string{n.TCP, n.WS} {
		// Well under the 15 s after which the handshakes would give up their room.
		good = append(good, subscribe(t, address, client.Config{Muxer: client.Mplex, Timeout: 10 * time.Second}))
	}

	n.await(t, "wakurouter_criteria", len(good))
	for _, s := range silent {
		_ = s.SetDeadline(time.Now().Add(harness.Patience))
		if _, err := io.ReadAll(s); !errors.Is(err, network.ErrReset) {
			t.Fatalf("a silent stream was not reset: %v", err)
		}
	}
	n.publish(t, 10, good...) // They were as idle, but they answer probes.
	for _, s := range good {
		check(t, s.Close())
	}
	check(t, mute.Close())
	n.awaitIdle(t)
}

func TestPeerThatNeverReadsIsCutOffAndFindsItsPushesWaiting(t *testing.T) {
	t.Parallel()
	const count = 60
	n := serve(t, "--push-timeout", "3s", "--filter-ttl", "10s")
	good := subscribe(t, n.TCP, client.Config{})
	var kinds []client.Config
	var cables []*cable
	for _, address := range []string{n.TCP, n.WS} {
		cables = append(cables, newCable(t, address))
		for _, kind := range eachKind() {
			kind.Identity = newKey(t)
			kinds = append(kinds, kind)
			s := subscribe(t, cables[len(cables)-1].address, kind)
			n.publish(t, 10, good, s)
		}
	}
	n.await(t, "wakurouter_queued_bytes", 0)
	for _, c := range cables {
		c.cut.Store(true)
	}
	for range count {
		n.publish(t, 100<<10, good)
	}
	n.await(t, stalled, len(kinds))

	// Only what the sockets had taken is lost. Linux would take 4 MiB if let.
	least := 1
	if runtime.GOOS == "linux" {
		least = count - 4
	}
	var returned []subscriber
	for _, kind := range kinds {
		returned = append(returned, connect(t, n.TCP, kind))
	}
	for _, s := range returned {
		heard := map[uint32]bool{}
		for len(heard) < least {
			number := harness.Receive(t, s.heard, "a push that waited")
			if heard[number] {
				t.Fatalf("message %d came twice", number)
			}
			heard[number] = true
		}
		check(t, s.Close())
	}
	check(t, good.Close())
	n.awaitIdle(t)
}

func TestPeerReturnsWithItsKeyWhileItsOldConnectionsHang(t *testing.T) {
	t.Parallel()
	n := serve(t)
	key := newKey(t)
	for round := range 12 {
		kind := eachKind()[round%4]
		kind.Identity = key
		tunnel := newCable(t, n.TCP)
		n.publish(t, 10, subscribe(t, tunnel.address, kind))
		tunnel.cut.Store(true)
	}
	n.await(t, "wakurouter_connections", 1+4)
	n.await(t, `wakurouter_actors{kind="session"}`, 1)
}

func TestMemoryIsBoundedWhenEverySubscriberStalls(t *testing.T) {
	t.Parallel()
	const peers, budget = 100, 16 << 20
	n := serve(t, "--max-queue-size", "16MiB", "--max-peer-queue-size", "16MiB", "--filter-ttl", "1s")
	tunnel := newCable(t, n.TCP)
	var all []subscriber
	for i := range peers {
		all = append(all, subscribe(t, tunnel.address, eachKind()[i%4]))
	}
	n.publish(t, 10, all...)
	tunnel.cut.Store(true)
	for range 150 {
		n.publish(t, large)
		m := n.scrape(t)
		// Each stuck write holds a copy of its message, and the collector doubles all.
		allowed := 2*(budget+peers*(300<<10)) + 2*n.idle["go_memstats_heap_alloc_bytes"]
		if queued, heap := m["wakurouter_queued_bytes"], m["go_memstats_heap_alloc_bytes"]; queued > budget+2*large || heap > allowed {
			t.Fatalf("%.0f bytes are queued, and the heap has %.0f", queued, heap)
		}
	}
	n.await(t, `wakurouter_cut_off_total{reason="memory_pressure"}`, peers)
	n.awaitIdle(t)
}

func TestACrowdConnectsAtOnce(t *testing.T) {
	t.Parallel()
	n := serve(t, "--filter-ttl", "1s")
	all := make([]subscriber, 400)
	var crowd errgroup.Group
	for i := range all {
		crowd.Go(func() (err error) {
			if all[i], err = tryConnect(t, []string{n.TCP, n.WS}[i/4%2], eachKind()[i%4]); err != nil {
				return err
			}
			return all[i].Subscribe(t.Context(), shard, chat)
		})
	}
	check(t, crowd.Wait())
	n.publish(t, 10, all...)
	for _, s := range all {
		check(t, s.Close())
	}
	n.awaitIdle(t)
}

func newKey(t *testing.T) crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	check(t, err)
	return key
}
