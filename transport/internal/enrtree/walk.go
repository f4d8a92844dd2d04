package enrtree

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// The bounds of one read, over all the trees that it meets.
const (
	maxTrees   = 16
	maxRecords = 1000
	maxEntries = 2000
	// maxFailures bounds the entries that could not be had, each of which may take a timeout.
	maxFailures = 16
	// maxEntrySize is well over a record's 404 characters, and the widest branch that anyone writes.
	maxEntrySize = 2048

	lookupsAtOnce = 8
)

// walk is one read.
type walk struct {
	Listing
	reader  *Reader
	trees   map[URL]bool
	entries map[string]string
	records map[peer.ID]*enr.Record

	visits, failures int
	overBounds       bool
}

// tree reads the last of path, which begins at the reader's own.
func (w *walk) tree(ctx context.Context, path []URL) {
	url := path[len(path)-1]
	switch {
	case slices.Contains(path[:len(path)-1], url):
		w.note(path[len(path)-2].Domain, enr.Refuse(Loop, "a link leads back to %s", url.Domain))
		return
	case w.trees[url] || !w.within(url, len(w.trees) < maxTrees, "it leads to over %d trees", maxTrees):
		return
	}
	w.trees[url] = true
	root, err := w.root(ctx, url)
	if err != nil {
		w.fail(url.Domain, err)
		return
	}
	w.leaves(ctx, url, root.records, func(text string) error {
		record, err := enr.Parse(text)
		if err == nil && w.within(url, len(w.records) < maxRecords, "it has over %d records", maxRecords) {
			w.keep(record)
		}
		return err
	})
	w.leaves(ctx, url, root.links, func(text string) error {
		link, err := ParseURL(text)
		if err != nil {
			return enr.Refuse(enr.Malformed, "a link cannot be read")
		}
		w.tree(ctx, append(slices.Clone(path), link))
		return nil
	})
}

// root takes the latest good one, since a domain may have other TXT records, and an old root too.
func (w *walk) root(ctx context.Context, url URL) (latest root, err error) {
	texts, err := w.reader.lookup(ctx, url.Domain)
	if err != nil {
		return root{}, err
	}
	err = enr.Refuse(Missing, "no TXT record begins with %s", rootPrefix)
	texts = slices.DeleteFunc(texts, func(text string) bool { return !strings.HasPrefix(text, rootPrefix) })
	for _, text := range texts[:min(len(texts), maxFailures)] {
		switch found, refusal := parseRoot(text, url.publicKey()); {
		case refusal == nil && found.seq >= latest.seq:
			latest, err = found, nil
		case err != nil:
			err = refusal
		}
	}
	if known := w.reader.seqs[url]; err == nil && latest.seq < known {
		err = enr.Refuse(Stale, "the tree has sequence number %d, after %d", latest.seq, known)
	}
	if err == nil {
		w.reader.seqs[url] = latest.seq
	}
	return latest, err
}

// leaves gives take each entry below top that is no branch, once. Branches cannot
// loop, since each would have to hold its own hash.
func (w *walk) leaves(ctx context.Context, url URL, top string, take func(text string) error) {
	queue, queued := []string{top}, map[string]bool{top: true}
	for len(queue) > 0 && w.failures < maxFailures {
		batch := queue[:min(len(queue), lookupsAtOnce)]
		queue, w.visits = queue[len(batch):], w.visits+len(batch)
		if !w.within(url, w.visits <= maxEntries, "it has over %d entries", maxEntries) {
			return
		}
		for _, e := range w.fetch(ctx, url, batch) {
			if e.err != nil {
				w.fail(e.name, e.err)
				continue
			}
			w.entries[e.hash] = e.text
			if !strings.HasPrefix(e.text, branchPrefix) {
				w.note(e.name, take(e.text))
				continue
			}
			children, err := parseBranch(e.text)
			w.fail(e.name, err)
			for _, child := range children {
				if !queued[child] {
					queue, queued[child] = append(queue, child), true
				}
			}
		}
	}
}

type fetched struct {
	hash, name, text string
	err              error
}

func (w *walk) fetch(ctx context.Context, url URL, hashes []string) []fetched {
	entries := make([]fetched, len(hashes))
	var lookups sync.WaitGroup
	for i, hash := range hashes {
		e := &entries[i]
		*e = fetched{hash: hash, name: hash + "." + url.Domain, text: w.reader.entries[hash]}
		if e.text == "" {
			lookups.Go(func() { e.text, e.err = w.lookUp(ctx, e.name, hash) })
		}
	}
	lookups.Wait()
	return entries
}

func (w *walk) lookUp(ctx context.Context, name, hash string) (string, error) {
	texts, err := w.reader.lookup(ctx, name)
	if err != nil {
		return "", err
	}
	switch i := slices.IndexFunc(texts, func(text string) bool { return hashOf(text) == hash }); {
	case i < 0:
		return "", enr.Refuse(WrongHash, "the entry is not the one that was signed")
	case len(texts[i]) > maxEntrySize:
		return "", enr.Refuse(TooLarge, "the entry has over %d characters", maxEntrySize)
	default:
		return texts[i], nil
	}
}

func (w *walk) keep(record *enr.Record) {
	if known := w.records[record.ID()]; known == nil || record.Seq() > known.Seq() {
		w.records[record.ID()] = record
	}
}

// within reports whether the read may go on. The first bound that is passed ends it.
func (w *walk) within(url URL, holds bool, format string, bound int) bool {
	if !holds && !w.overBounds {
		w.overBounds = true
		w.fail(url.Domain, enr.Refuse(TooLarge, "the tree is too large: "+format, bound))
	}
	return !w.overBounds
}

// note records a fault, if there is one.
func (w *walk) note(name string, fault error) {
	if fault != nil {
		w.Faults = append(w.Faults, fmt.Errorf("%s: %w", name, fault))
	}
}

// fail is note for a fault that hides a part of the tree.
func (w *walk) fail(name string, fault error) {
	if w.note(name, fault); fault == nil {
		return
	}
	if w.failures++; w.Err == nil {
		w.Err = w.Faults[len(w.Faults)-1]
	}
}
