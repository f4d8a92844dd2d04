package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

var cluster = messages.Cluster{ID: 1, ShardCount: 2}

// world is a network of make-believe, in virtual time. It opens no socket.
type world struct {
	t    *testing.T
	book *book.Book
	*Manager

	mu    sync.Mutex
	nodes map[peer.ID]*node
	named []peer.ID
}

type node struct {
	key    crypto.PrivKey
	record *enr.Record
	// ip is where its address leads, and relays are the shards that it does relay.
	ip       netip.Addr
	relays   []uint16
	failure  error
	lowScore bool

	dials int
	// conn is nil while it is not connected.
	conn chan struct{}
}

func inWorld(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		test(&world{t: t, book: book.New("", cluster.ID, nil), nodes: map[peer.ID]*node{}})
	})
}

// start runs a manager until the test ends.
func (w *world) start(config Config) {
	config.Network, config.Book, config.Cluster, config.Logger = w, w.book, cluster, slog.New(slog.DiscardHandler)
	config.Excluded = func() (ids []peer.ID) {
		w.change(func() { ids = slices.Clone(w.named) })
		return ids
	}
	config.PerShard = cmp.Or(config.PerShard, 4)
	if config.Supervise == nil {
		config.Supervise = func(ctx context.Context, _ string, task func(context.Context)) { task(ctx) }
	}
	w.Manager = Start(config)
	w.t.Cleanup(w.Close)
}

func (w *world) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// add makes a node at an IP address, which is its own source.
func (w *world) add(ip string, shards ...uint16) *node {
	return w.addAs(book.At(book.Discv5, netip.MustParseAddr(ip)), "/ip4/"+ip, ip, shards...)
}

func (w *world) addAs(source book.Source, host, ip string, shards ...uint16) *node {
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	n := &node{key: key, ip: netip.MustParseAddr(ip), relays: shards}
	w.announce(n, 1, source, host)
	w.change(func() { w.nodes[n.record.ID()] = n })
	return n
}

func (w *world) announce(n *node, seq uint64, source book.Source, host string) {
	record, err := enr.Sign(n.key, enr.Fields{
		Seq: seq, Capabilities: enr.Relay, Cluster: cluster.ID, Shards: n.relays, Addresses: []ma.Multiaddr{ma.StringCast(host + "/tcp/60000")},
	})
	if n.record = record; err == nil {
		err = w.book.Add(record, source)
	}
	if err != nil {
		w.t.Fatal(err)
	}
}

// addMany puts each node at a private address of its own.
func (w *world) addMany(count int, shards ...uint16) (nodes []*node) {
	for range count {
		nodes = append(nodes, w.add(fmt.Sprint("10.0.0.", len(w.nodes)+1), shards...))
	}
	return nodes
}

func (w *world) change(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) connected(among ...*node) []*node {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(among), func(n *node) bool { return n.conn == nil })
}

func (w *world) wantConnected(want int, among ...*node) {
	w.t.Helper()
	if got := len(w.connected(among...)); got != want {
		w.t.Fatalf("%d of %d are connected, want %d", got, len(among), want)
	}
}

func (w *world) dialsOf(n *node) (dials int) {
	w.change(func() { dials = n.dials })
	return dials
}

func (w *world) endings(why ending) int {
	return int(testutil.ToFloat64(w.metrics.endings.WithLabelValues(string(why))))
}

func (w *world) wantWarnings(want ...string) {
	w.t.Helper()
	var kinds []string
	for _, warning := range w.Warnings() {
		kinds = append(kinds, warning.GetKind())
	}
	if !slices.Equal(kinds, want) {
		w.t.Fatalf("warned of %v, want %v", w.Warnings(), want)
	}
}

func (w *world) kill(n *node) {
	w.change(func() { n.failure = errors.New("connection refused") })
	w.HangUp(n.record.ID())
}

func (w *world) Dial(_ context.Context, to peer.AddrInfo, allows func(netip.Addr) bool) (Conn, error) {
	var n *node
	if w.change(func() { n = w.nodes[to.ID] }); !allows(n.ip) {
		return Conn{}, errors.New("no good addresses")
	}
	time.Sleep(50 * time.Millisecond)
	w.mu.Lock()
	defer w.mu.Unlock()
	if n.conn == nil {
		if n.dials++; n.failure != nil {
			return Conn{}, n.failure
		}
		n.conn = make(chan struct{})
	}
	return Conn{IP: n.ip, Ended: n.conn}, nil
}

func (w *world) HangUp(id peer.ID) {
	w.change(func() {
		if n := w.nodes[id]; n.conn != nil {
			close(n.conn)
			n.conn = nil
		}
	})
}

func (*world) DropForeigners() int { return 0 }

func (w *world) IsConnected(id peer.ID) (is bool) {
	w.change(func() { is = w.nodes[id].conn != nil })
	return is
}

func (w *world) Partners() (partners map[peer.ID][]string, lowScorers []peer.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	partners = map[peer.ID][]string{}
	for id, n := range w.nodes {
		if n.conn != nil && n.lowScore {
			lowScorers = append(lowScorers, id)
		} else if n.conn != nil {
			for _, shard := range n.relays {
				partners[id] = append(partners[id], cluster.ShardTopic(shard))
			}
		}
	}
	return partners, lowScorers
}
