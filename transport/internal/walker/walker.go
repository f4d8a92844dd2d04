// Package walker fills the book from discv5. It takes a record only from its own node, once
// that has answered at the address in it. So each is live, and its source is where it is.
package walker

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	// The pause after a lookup. While peers are short it is eager if that found a node, and else steady.
	eagerPause, steadyPause, idlePause = time.Second, 5 * time.Second, time.Minute
	// maxGreetings bounds the pings that go with one lookup.
	maxGreetings = 64
	// A node that answers is greeted often enough to stay live, and a bootnode more often, in case it has restarted.
	greetEvery, greetBootnodeEvery = book.LiveFor * 2 / 3, time.Minute
	// One that does not is tried again after firstRetry, doubling up to lastRetry.
	firstRetry, lastRetry = 2 * time.Second, time.Hour
	// maxVisits is twice what the book holds.
	maxVisits = 4096
	// warnAfter is how long no node may answer before the operator is told.
	warnAfter = time.Minute
)

// Table is discv5, in terms of raw records. transport.Discv5Table has its contract.
type Table interface {
	Greet(record []byte) ([]byte, error)
	Lookup() [][]byte
}

// Config is what a walker needs. Metrics may be nil.
type Config struct {
	Table  Table
	Socket *Socket
	Book   *book.Book
	// Bootnodes have a UDP endpoint, and may be of any cluster. The book's records are seeds too.
	Bootnodes []*enr.Record
	Cluster   uint16
	// Own returns the node's record, and has the table publish it if it has changed.
	Own func() *enr.Record
	// IsShort reports whether the node lacks peers.
	IsShort func() bool
	Metrics prometheus.Registerer
}

// Walker looks for nodes.
type Walker struct {
	config  Config
	lookups prometheus.Counter
	known   prometheus.Gauge
	// visits go by a record's bytes, so that one which is met again costs no signature check. Only Run uses them.
	visits *simplelru.LRU[string, visit]
	// aloneSince is nil while the table has some node.
	aloneSince atomic.Pointer[time.Time]
	// seeded is set once there is a node to start from, and metPublic once one at a public address has answered.
	seeded, metPublic atomic.Bool
	// hidden is set while the node's own record has no address that the others can use.
	hidden atomic.Bool
}

// visit is the latest look at a record.
type visit struct {
	at   time.Time
	wait time.Duration
	// retry is zero unless its node was silent.
	retry time.Duration
}

// New returns a walker that is yet to Run.
func New(config Config) *Walker {
	factory := promauto.With(config.Metrics)
	w := &Walker{
		config:  config,
		lookups: factory.NewCounter(prometheus.CounterOpts{Name: "wakurouter_discv5_lookups_total", Help: "Lookups in discv5."}),
		known:   factory.NewGauge(prometheus.GaugeOpts{Name: "wakurouter_discv5_nodes", Help: "Nodes in the discv5 table, of any cluster."}),
	}
	w.visits, _ = simplelru.NewLRU[string, visit](maxVisits, nil) // fails only for a size under one
	w.aloneSince.Store(new(time.Now()))
	w.publish()
	return w
}

// Run looks until ctx ends.
func (w *Walker) Run(ctx context.Context) {
	for ctx.Err() == nil {
		w.publish()
		found := w.config.Table.Lookup()
		w.lookups.Inc()
		w.known.Set(float64(len(found)))
		if len(found) > 0 {
			w.aloneSince.Store(nil)
		} else {
			w.aloneSince.CompareAndSwap(nil, new(time.Now()))
		}
		w.pause(ctx, w.greetAll(w.due(found)))
	}
}

func (w *Walker) publish() {
	var findable bool
	if own := w.config.Own(); own != nil {
		udp, has := own.UDP()
		findable = has && (book.IsPublic(udp.Addr()) || !w.metPublic.Load())
	}
	w.hidden.Store(!findable)
}

// pause ends early if the node comes to lack peers.
func (w *Walker) pause(ctx context.Context, foundNew bool) {
	for waited := eagerPause; ; waited += eagerPause {
		select {
		case <-time.After(eagerPause):
		case <-ctx.Done():
			return
		}
		if waited >= idlePause || (foundNew || waited >= steadyPause) && w.config.IsShort() {
			return
		}
	}
}

// due returns the nodes to greet: bootnodes first, then what a lookup has found, and then the book's.
func (w *Walker) due(found [][]byte) (due []*enr.Record) {
	isDue := func(raw []byte, longest time.Duration) bool {
		if len(found) == 0 { // the fault may have been the node's own
			longest = steadyPause
		}
		last, _ := w.visits.Get(string(raw))
		return len(due) < maxGreetings && time.Since(last.at) >= min(last.wait, longest) &&
			!slices.ContainsFunc(due, func(r *enr.Record) bool { return bytes.Equal(r.Bytes(), raw) })
	}
	seed := func(record *enr.Record, longest time.Duration) {
		udp, _ := record.UDP()
		w.config.Socket.widen(udp.Addr())
		w.seeded.Store(true)
		if isDue(record.Bytes(), longest) {
			due = append(due, record)
		}
	}
	for _, record := range w.config.Bootnodes {
		seed(record, greetBootnodeEvery)
	}
	for _, raw := range found {
		if !isDue(raw, lastRetry) {
			continue
		}
		if record := w.screen(raw); record != nil {
			due = append(due, record)
		} else {
			w.visits.Add(string(raw), visit{at: time.Now(), wait: lastRetry})
		}
	}
	for _, e := range w.config.Book.Entries() {
		if _, speaks := e.UDP(); speaks {
			seed(e.Record, lastRetry)
		}
	}
	return due
}

// screen returns nil, and counts why, for a record that is of no use. All clusters share one table.
func (w *Walker) screen(raw []byte) *enr.Record {
	record, err := enr.Decode(raw)
	reason := enr.Reason(err)
	if err == nil {
		cluster, namesCluster := record.Cluster()
		switch _, speaks := record.UDP(); {
		case namesCluster && cluster != w.config.Cluster:
			reason = book.OtherCluster
		case record.Capabilities() == 0:
			reason = "not_waku"
		case !speaks:
			reason = book.NoAddress
		default:
			return record
		}
	}
	w.config.Book.CountRefusal(book.Discv5, reason)
	return nil
}

// greetAll reports whether a node has answered that had not before.
func (w *Walker) greetAll(records []*enr.Record) (foundNew bool) {
	answers := make([][]byte, len(records))
	var greetings sync.WaitGroup
	for i, record := range records {
		greetings.Go(func() { answers[i], _ = w.config.Table.Greet(record.Bytes()) }) // silence is the only error
	}
	greetings.Wait()
	for i, record := range records {
		last, met := w.visits.Get(string(record.Bytes()))
		next := visit{at: time.Now(), wait: greetEvery}
		if answers[i] == nil {
			next.retry = min(max(2*last.retry, firstRetry), lastRetry)
			if w.aloneSince.Load() != nil { // that says nothing of the other node
				next.retry = firstRetry
			}
			next.wait = next.retry
			w.config.Book.CountRefusal(book.Discv5, "no_answer")
		} else {
			foundNew = foundNew || !met || last.retry > 0
			w.take(record, answers[i])
		}
		w.visits.Add(string(record.Bytes()), next)
	}
	return foundNew
}

// take puts a node's current record in the book, which counts what it refuses. One that
// names another endpoint than the one greeted is not live until that has answered too.
func (w *Walker) take(greeted *enr.Record, answer []byte) {
	reached, _ := greeted.UDP()
	if book.IsPublic(reached.Addr()) {
		w.metPublic.Store(true)
	}
	current := w.screen(answer)
	if current == nil {
		return
	}
	source := book.At(book.Discv5, reached.Addr())
	if named, _ := current.UDP(); named == reached {
		_ = w.config.Book.AddLive(current, source)
	} else {
		_ = w.config.Book.Add(current, source)
	}
}

// Warnings tells why the node finds nobody, or cannot be found. The first node of a network has no seed, and waits.
func (w *Walker) Warnings() (warnings []*messages.Warning) {
	if since := w.aloneSince.Load(); since != nil && time.Since(*since) > warnAfter && w.seeded.Load() {
		warnings = append(warnings, messages.Warnf("discv5_alone",
			"no discv5 node answers at %s: check the bootnodes or DNS trees, and that UDP passes the firewall", w.config.Socket.LocalAddr()))
	}
	if w.hidden.Load() {
		warnings = append(warnings, messages.Warnf("discv5_no_address",
			"the node's record has no IP address that its peers can reach, so discv5 cannot lead to it: announce one, such as /ip4/192.0.2.1/tcp/60000"))
	}
	return warnings
}
