package enrtree

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	// DefaultInterval is how often a tree is read again.
	DefaultInterval = 10 * time.Minute
	// A read that was not whole is repeated after firstRetry, doubling up to lastRetry.
	firstRetry, lastRetry = time.Second, 30 * time.Second
	readTimeout           = 2 * time.Minute
)

// Listing is the outcome of a read.
type Listing struct {
	// Records are sorted by peer id, one for each node. Unless the read was whole, they
	// include those of the read before, so that a failing name server takes no node away.
	Records []*enr.Record
	// Faults each have an enr.Reason, and say under which name they were found.
	Faults []error
	// Err is the first of Faults that kept a part of the tree from being read. A bad record
	// and a loop hide nothing, so they do not count.
	Err error
}

// Reader reads one tree and those that it links to. It is for one goroutine at a time.
type Reader struct {
	url    URL
	lookup Lookup

	// seqs has the highest sequence number that each root has had.
	seqs map[URL]uint64
	// entries are those of the last read, by hash. Only what has changed is looked up again.
	entries map[string]string
	records []*enr.Record
}

// NewReader returns a Reader that has read nothing.
func NewReader(url URL, lookup Lookup) *Reader {
	return &Reader{url: url, lookup: lookup, seqs: map[URL]uint64{}}
}

// Read takes all that it can, within fixed bounds.
func (r *Reader) Read(ctx context.Context) Listing {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	w := &walk{reader: r, trees: map[URL]bool{}, entries: map[string]string{}, records: map[peer.ID]*enr.Record{}}
	w.tree(ctx, []URL{r.url})
	if w.Err != nil {
		for _, record := range r.records {
			if len(w.records) < maxRecords {
				w.keep(record)
			}
		}
	}
	if len(w.entries) > 0 {
		r.entries = w.entries
		maps.DeleteFunc(r.seqs, func(url URL, _ uint64) bool { return !w.trees[url] })
	}
	r.records = slices.SortedFunc(maps.Values(w.records), func(a, b *enr.Record) int { return cmp.Compare(a.ID(), b.ID()) })
	w.Records = slices.Clone(r.records)
	return w.Listing
}

// Follow reads at once, and then at each interval until ctx ends. After an error it reads sooner.
func (r *Reader) Follow(ctx context.Context, interval time.Duration, take func(Listing)) {
	for retry := firstRetry; ; {
		listing := r.Read(ctx)
		if ctx.Err() != nil {
			return
		}
		take(listing)
		wait := interval
		if listing.Err == nil {
			retry = firstRetry
		} else {
			wait, retry = min(retry, interval), min(2*retry, lastRetry)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}
