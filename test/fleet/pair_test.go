//go:build unix

package fleet

import (
	"crypto/rand"
	"fmt"
	"math"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// site is a node whose address is known before it starts, so that nodes can name each other.
type site struct {
	*supervisor.Node
	t       testing.TB
	config  supervisor.Config
	address string
	// link is the way by which its followers reach it.
	link *badlink.Link
	// queries counts those of store v3, which sync has no need of.
	queries atomic.Int64
}

// reservePort returns one that a node may listen on, and that the system gives to nobody else
// during the test, since a connection that it has accepted stays open.
func reservePort(t testing.TB) int {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer listener.Close()
	dialled, err := net.Dial("tcp4", listener.Addr().String())
	must(t, err)
	accepted, err := listener.Accept()
	must(t, err)
	t.Cleanup(func() { _, _ = dialled.Close(), accepted.Close() })
	return listener.Addr().(*net.TCPAddr).Port
}

func newSite(t testing.TB) *site {
	key, _, err := crypto.GenerateSecp256k1Key(rand.Reader)
	must(t, err)
	id, err := peer.IDFromPrivateKey(key)
	must(t, err)
	listen := fmt.Sprint("/ip4/127.0.0.1/tcp/", reservePort(t))
	s := &site{t: t, address: listen + "/p2p/" + id.String()}
	s.link = badlink.To(t, s.address, badlink.Shape{})
	s.config.Network.Identity, s.config.Network.Listen, s.config.CatchUpInterval = key, []string{listen}, 50*time.Millisecond
	s.config.Hooks.Query = func(query *messages.Query) error {
		if query.Peer != "" {
			s.queries.Add(1)
		}
		return nil
	}
	s.useStore("")
	return s
}

func (s *site) useStore(dir string) {
	backend, err := pebble.Open(dir, pebble.Options{Shards: 2})
	must(s.t, err)
	s.t.Cleanup(func() { _ = backend.Close() })
	s.config.Store = backend
}

// newSites returns nodes that each name all the others as store peers, and have not started.
func newSites(t testing.TB, count int) (sites []*site) {
	for range count {
		sites = append(sites, newSite(t))
	}
	for _, s := range sites {
		for _, other := range sites {
			if other != s {
				s.config.StorePeers = append(s.config.StorePeers, other.link.Addr)
			}
		}
	}
	return sites
}

func newPair(t testing.TB) (a, b *site) {
	sites := newSites(t, 2)
	return sites[0], sites[1]
}

func startAll(sites ...*site) {
	for _, s := range sites {
		s.Node = harness.Embed(s.t, s.config)
	}
}

func (s *site) stop() { must(s.t, s.Shutdown(s.t.Context())) }

// put writes behind the back of a node, which must not be running.
func (s *site) put(entries []*messages.Entry) {
	shards := s.config.Store.Shards()
	byShard := make([][]*messages.Entry, len(shards))
	for _, entry := range entries {
		number := store.ShardOf(entry.Message.ContentTopic, len(shards))
		byShard[number] = append(byShard[number], entry)
	}
	for number, own := range byShard {
		for batch := range slices.Chunk(own, 5000) {
			_, err := shards[number].Append(s.t.Context(), batch)
			must(s.t, err)
		}
	}
}

// held returns the hashes in its store under a pubsub topic, or under any but that of envelopes.
func (s *site) held(topic string) map[messages.Hash]bool {
	held := map[messages.Hash]bool{}
	for _, shard := range s.config.Store.Shards() {
		matches, err := shard.Scan(s.t.Context(), store.Scan{PubsubTopic: topic, End: math.MaxInt64, Limit: 1 << 20})
		must(s.t, err)
		for _, match := range matches {
			held[match.Hash] = true
		}
	}
	return held
}

func (s *site) count() (count int64) {
	for _, shard := range s.config.Store.Shards() {
		usage, err := shard.Usage(s.t.Context())
		must(s.t, err)
		count += usage.Messages
	}
	return count
}

func (s *site) holdsJust(topic string, entries []*messages.Entry) bool {
	if s.count() < int64(len(entries)) { // which spares a test that polls most of its scans
		return false
	}
	held := s.held(topic)
	return len(held) == len(entries) && !slices.ContainsFunc(entries, func(e *messages.Entry) bool { return !held[messages.Hash(e.Hash)] })
}

// await is Eventually for as long as the archive grows, since a busy machine may take minutes over a copy.
func (s *site) await(what string, holds func() bool) {
	s.t.Helper()
	for done, most := false, int64(0); !done; {
		began := time.Now()
		harness.Eventually(s.t, what, func() bool {
			if done = holds(); done || time.Since(began) < harness.Patience/2 {
				return done
			}
			before := most
			most = max(most, s.count())
			return most > before
		})
	}
}

// awaitAgreement waits until it says that it has all that its store peers have now.
func (s *site) awaitAgreement() {
	s.t.Helper()
	now := time.Now().UnixNano()
	s.await("the node to agree with its store peers", func() bool {
		peers := s.Status().StorePeers
		return len(peers) == len(s.config.StorePeers) && !slices.ContainsFunc(peers, func(p *messages.StorePeerStatus) bool { return p.AgreedAt < now })
	})
}

// wantJust holds a node to its word.
func (s *site) wantJust(entries []*messages.Entry) {
	s.t.Helper()
	if s.awaitAgreement(); !s.holdsJust("", entries) {
		s.t.Fatalf("it agrees, and holds %d messages, which are not the %d wanted", len(s.held("")), len(entries))
	}
}

func (s *site) metric(name string, labels ...string) float64 {
	return harness.Metric(s.t, s.Metrics(), "wakurouter_"+name, labels...)
}

// archiveOf returns messages on two pubsub topics, oldest first, spread evenly over a span that ended a minute ago.
func archiveOf(count int, span time.Duration, payloadSize int) []*messages.Entry {
	entries, first := make([]*messages.Entry, count), time.Now().Add(-time.Minute-span).UnixNano()
	for i := range entries {
		m := &messages.WakuMessage{
			ContentTopic: fmt.Sprintf("/fleet/1/room-%d/proto", i%7), Payload: fmt.Appendf(nil, "%*d", payloadSize, i),
			Timestamp: first + int64(span)/int64(count)*int64(i),
		}
		entries[i] = messages.NewEntry([]string{pubsubTopic, "/waku/2/rs/0/4"}[i%2], m, m.Timestamp)
	}
	return entries
}

func those(entries []*messages.Entry, keep func(i int, entry *messages.Entry) bool) (kept []*messages.Entry) {
	for i, entry := range entries {
		if keep(i, entry) {
			kept = append(kept, entry)
		}
	}
	return kept
}
