// Package book keeps the records that discovery has found, with who told of each and
// whether its node answers. It is bounded, and no source or network can crowd out the others.
package book

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	// LiveFor is how long an answer shows that a node is there.
	LiveFor = 15 * time.Minute
	// keptFor is how long a record stays when nobody names it and its node does not answer.
	keptFor = 24 * time.Hour
)

// Why a record that verifies is refused, as enr.Reason gives it.
const (
	Stale        = "stale"
	OtherCluster = "other_cluster"
	NoAddress    = "no_address"
	OutOfReach   = "out_of_reach"
	NoRoom       = "no_room"
)

// bounds are the most records of all sources, of one source, and in one public network.
type bounds struct{ all, perSource, perNetwork int }

// Book may be used concurrently.
type Book struct {
	self           peer.ID
	cluster        uint16
	most           bounds
	added, refused *prometheus.CounterVec

	mu      sync.Mutex
	entries map[peer.ID]*Entry
}

// New returns the empty book of a node. Metrics may be nil.
func New(self peer.ID, cluster uint16, metrics prometheus.Registerer) *Book {
	factory := promauto.With(metrics)
	b := &Book{
		self: self, cluster: cluster, most: bounds{all: 2048, perSource: 256, perNetwork: 16}, entries: map[peer.ID]*Entry{},
		added: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_discovery_added_total", Help: "Node records that were new, or newer than the one known.",
		}, []string{"source"}),
		refused: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_discovery_refused_total", Help: "Node records, and other input of discovery, that were refused.",
		}, []string{"source", "reason"}),
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "wakurouter_discovery_records", Help: "Node records known."},
		func() float64 { return float64(len(b.Entries())) })
	return b
}

// CountRefusal counts what a source has refused by itself.
func (b *Book) CountRefusal(kind Kind, reason string) {
	b.refused.WithLabelValues(string(kind), reason).Inc()
}

// AddRaw is Add for a record's RLP.
func (b *Book) AddRaw(raw []byte, from Source) error {
	record, err := enr.Decode(raw)
	if err != nil {
		b.CountRefusal(from.Kind, enr.Reason(err))
		return err
	}
	return b.Add(record, from)
}

// Add takes a record, in place of any older one of its node. An error has been counted under its
// enr.Reason. The node's own record is passed over.
func (b *Book) Add(record *enr.Record, from Source) error {
	return b.take(&Entry{Record: record, Source: from, told: time.Now()})
}

// AddLive is Add for a record whose node has just answered.
func (b *Book) AddLive(record *enr.Record, from Source) error {
	return b.take(&Entry{Record: record, Source: from, told: time.Now(), answered: time.Now()})
}

func (b *Book) take(e *Entry) error {
	if e.Record.ID() == b.self {
		return nil
	}
	if e.Source.Kind == PeerExchange {
		e.Source.Reach = e.Source.Reach.PassingOn(e.Record)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	err := b.merge(e)
	if err != nil {
		b.CountRefusal(e.Source.Kind, enr.Reason(err))
	}
	return err
}

// merge gives a newer record nothing of the older one's: it may name any address.
func (b *Book) merge(e *Entry) error {
	id := e.Record.ID()
	switch known := b.entries[id]; {
	case known == nil:
	case bytes.Equal(e.Record.Bytes(), known.Record.Bytes()):
		known.told, known.Source.Reach = e.told, known.Source.Reach|e.Source.Reach
		if e.IsLive() {
			known.answered = e.answered
		}
		return nil
	case e.Record.Seq() <= known.Record.Seq():
		return enr.Refuse(Stale, "the record has sequence number %d, and %d is known", e.Record.Seq(), known.Record.Seq())
	}
	if cluster, names := e.Record.Cluster(); names && cluster != b.cluster {
		delete(b.entries, id)
		return enr.Refuse(OtherCluster, "the record is of cluster %d, not %d", cluster, b.cluster)
	}
	var found bool
	if e.network, found = e.locate(); !found {
		if _, hasUDP := e.Record.UDP(); !hasUDP && len(e.Record.Addresses()) == 0 {
			return enr.Refuse(NoAddress, "the record has no address")
		}
		return enr.Refuse(OutOfReach, "the record has only private or local addresses, and its source is not there")
	}
	if !b.makeRoom(e) {
		return enr.Refuse(NoRoom, "enough live records are known from that source, or in that network")
	}
	b.entries[id] = e
	b.added.WithLabelValues(string(e.Source.Kind)).Inc()
	return nil
}

// makeRoom evicts where a bound is reached: in the newcomer's network, from its source, and
// from whichever source has the most. Only a live record takes the place of a live one.
func (b *Book) makeRoom(newcomer *Entry) bool {
	var all, neighbours []*Entry
	shares := map[share][]*Entry{}
	largest := newcomer.share()
	for id, e := range b.entries {
		if id == newcomer.Record.ID() {
			continue
		}
		all, shares[e.share()] = append(all, e), append(shares[e.share()], e)
		if e.network.IsValid() && e.network == newcomer.network {
			neighbours = append(neighbours, e)
		}
		if len(shares[e.share()]) > len(shares[largest]) {
			largest = e.share()
		}
	}
	rivals := shares[newcomer.share()]
	switch {
	case len(neighbours) >= b.most.perNetwork:
		if len(rivals) >= b.most.perSource { // one eviction must serve both bounds
			neighbours = slices.DeleteFunc(neighbours, func(e *Entry) bool { return e.share() != newcomer.share() })
		}
		rivals = neighbours
	case len(rivals) >= b.most.perSource:
	case len(all) >= b.most.all:
		rivals = shares[largest]
	default:
		return true
	}
	worst := newcomer
	for _, e := range rivals {
		if e.isWorseThan(worst) {
			worst = e
		}
	}
	if worst != newcomer {
		delete(b.entries, worst.Record.ID())
	}
	return worst != newcomer
}

// MarkLive notes that a node has answered at an address of its record.
func (b *Book) MarkLive(id peer.ID) { b.setAnswered(id, time.Now()) }

// MarkDead notes that a node could not be reached, so that it is no longer handed out.
func (b *Book) MarkDead(id peer.ID) { b.setAnswered(id, time.Time{}) }

func (b *Book) setAnswered(id peer.ID, when time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[id]; e != nil {
		e.told, e.answered = e.lastHeard(), when
	}
}

// Get returns a node's entry.
func (b *Book) Get(id peer.ID) (Entry, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[id]; e != nil {
		return *e, true
	}
	return Entry{}, false
}

// Entries returns all of them, in a random order.
func (b *Book) Entries() []Entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.entries, func(_ peer.ID, e *Entry) bool { return time.Since(e.lastHeard()) > keptFor })
	all := make([]Entry, 0, len(b.entries))
	for _, e := range b.entries {
		all = append(all, *e)
	}
	rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}

// Sample returns up to count live records that suit the caller, at random.
func (b *Book) Sample(count int, suits func(Entry) bool) (records []*enr.Record) {
	for _, e := range b.Entries() {
		if len(records) < count && e.IsLive() && suits(e) {
			records = append(records, e.Record)
		}
	}
	return records
}
