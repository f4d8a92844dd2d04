package manager

import (
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	// MaxPlaces bounds the peers that are kept or being dialled, and maxDialling the latter.
	MaxPlaces, maxDialling = 128, 16
	// maxPerNetwork bounds the peers in one public network.
	maxPerNetwork = 2
)

// candidate is a peer that might be dialled.
type candidate struct {
	peer.AddrInfo
	source book.Source
	// seq is that of its record, or zero for an entry node.
	seq uint64
	// topics are those of the manager's that it is thought to relay.
	topics []string
}

// fill gives places to candidates, until each shard has enough.
func (m *Manager) fill(excluded []peer.ID, isolated bool) {
	var wanted bool
	if m.locked(func() { wanted = m.tally().wantsMore(m.topics) }); !wanted {
		return
	}
	candidates := slices.DeleteFunc(m.candidates(), func(c candidate) bool {
		return len(c.Addrs) == 0 || slices.Contains(excluded, c.ID) || m.config.Network.IsConnected(c.ID)
	})
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.tally()
	for _, c := range candidates {
		if len(m.places) >= MaxPlaces || t.dialling >= maxDialling {
			return
		}
		if m.places[c.ID] == nil && t.wants(c) && m.backoffs.isOver(c, isolated) && slices.ContainsFunc(c.Addrs, m.mayHaveRoomAt) {
			t.add(m.givePlace(c))
		}
	}
}

// candidates come in a random order, but those first of which more is known than a record.
func (m *Manager) candidates() []candidate {
	var likely, others []candidate
	for _, e := range m.config.Book.Entries() {
		if !e.Record.Capabilities().Has(enr.Relay) || m.isEntryNode(e.Record.ID()) {
			continue
		}
		c := candidate{peer.AddrInfo{ID: e.Record.ID(), Addrs: e.Addresses()}, e.Source, e.Record.Seq(), m.topicsOf(e.Record)}
		if e.IsLive() || e.Source.Kind == book.Remembered {
			likely = append(likely, c)
		} else {
			others = append(others, c)
		}
	}
	for _, info := range m.config.EntryNodes {
		likely = append(likely, candidate{AddrInfo: info, source: book.Source{Kind: book.Configured, Reach: book.Anywhere}, topics: m.topics})
	}
	rand.Shuffle(len(likely), func(i, j int) { likely[i], likely[j] = likely[j], likely[i] })
	return append(likely, others...)
}

func (m *Manager) isEntryNode(id peer.ID) bool {
	return slices.ContainsFunc(m.config.EntryNodes, func(info peer.AddrInfo) bool { return info.ID == id })
}

// topicsOf takes a node for any topic unless both it and this one go by shards.
func (m *Manager) topicsOf(record *enr.Record) []string {
	if len(record.Shards()) == 0 || !m.sharded {
		return m.topics
	}
	var topics []string
	for _, shard := range record.Shards() {
		topics = append(topics, m.config.Cluster.ShardTopic(shard))
	}
	return m.ours(topics)
}

// ours returns those of the topics that the manager looks after.
func (m *Manager) ours(topics []string) []string {
	return slices.DeleteFunc(slices.Clone(topics), func(topic string) bool { return m.supplies[topic] == nil })
}

// mayHaveRoomAt passes a name, which is judged once it is resolved. Like the rest of this file, it needs the lock.
func (m *Manager) mayHaveRoomAt(address ma.Multiaddr) bool {
	return m.hasRoomAt(book.IPOf(address), nil)
}

// hasRoomAt reports whether a peer at an address would leave the peers varied enough.
func (m *Manager) hasRoomAt(ip netip.Addr, newcomer *place) bool {
	network, neighbours := book.NetworkOf(ip), 0
	for _, p := range m.places {
		if p != newcomer && p.network == network {
			neighbours++
		}
	}
	return !network.IsValid() || neighbours < maxPerNetwork
}

// tally counts places by topic. One that is still being dialled counts for what its record claims.
type tally struct {
	perShard, dialling int
	all                map[string]int
	// varied leaves out what one source has beyond its half, so that none chooses all the node's peers.
	varied   map[string]int
	bySource map[share]int
}

type share struct {
	topic string
	kind  book.Kind
	name  string
}

func (m *Manager) tally() *tally {
	t := &tally{perShard: m.config.PerShard, all: map[string]int{}, varied: map[string]int{}, bySource: map[share]int{}}
	for _, p := range m.places {
		t.add(p)
	}
	return t
}

func (t *tally) add(p *place) {
	if p.connected.IsZero() {
		t.dialling++
	}
	for _, topic := range p.topics {
		if t.addsVariety(p.source, topic) {
			t.varied[topic]++
		}
		t.all[topic]++
		t.bySource[share{topic, p.source.Kind, p.source.Name}]++
	}
}

func (t *tally) addsVariety(source book.Source, topic string) bool {
	return 2*t.bySource[share{topic, source.Kind, source.Name}] < t.perShard
}

func (t *tally) wantsMore(topics []string) bool {
	return slices.ContainsFunc(topics, func(topic string) bool { return t.varied[topic] < t.perShard })
}

// wants takes any source's candidate while a shard is short, and after that only those that add variety.
func (t *tally) wants(c candidate) bool {
	return slices.ContainsFunc(c.topics, func(topic string) bool {
		return t.all[topic] < t.perShard || t.varied[topic] < t.perShard && t.addsVariety(c.source, topic)
	})
}
