package client

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// mergeWindow is how far apart two copies of a message may be. They are
	// neighbours unless a dialect sorts by receive time.
	mergeWindow = 100_000
	// maxCopies bounds the pubsub topics remembered for one message.
	maxCopies = 16
)

// Merge joins histories of whole messages, all walking forward or all backward,
// into one in that order and without repeats. An error is passed on, and ends
// only the history that it came from.
func Merge(forward bool, histories ...iter.Seq2[*messages.Entry, error]) iter.Seq2[*messages.Entry, error] {
	if len(histories) == 1 {
		return histories[0]
	}
	return func(yield func(*messages.Entry, error) bool) {
		hashes, _ := simplelru.NewLRU[messages.Hash, []string](mergeWindow, nil) // fails only without a size
		for entry, err := range interleave(histories, forward) {
			if (err != nil || (recent{hashes}).add(entry)) && !yield(entry, err) {
				return
			}
		}
	}
}

// interleave is Merge, with the repeats.
func interleave(sources []iter.Seq2[*messages.Entry, error], forward bool) iter.Seq2[*messages.Entry, error] {
	type head struct {
		entry *messages.Entry
		pull  func() (*messages.Entry, error, bool)
	}
	return func(yield func(*messages.Entry, error) bool) {
		var heads []*head
		for _, source := range sources {
			pull, stop := iter.Pull2(source)
			defer stop()
			heads = append(heads, &head{pull: pull})
		}
		for {
			for _, h := range heads {
				if h.entry != nil {
					continue
				}
				entry, err, _ := h.pull()
				if h.entry = entry; err != nil && !yield(nil, err) {
					return
				}
			}
			if heads = slices.DeleteFunc(heads, func(h *head) bool { return h.entry == nil }); len(heads) == 0 {
				return
			}
			next := slices.MinFunc(heads, func(a, b *head) int { return compareEntries(a.entry, b.entry, forward) })
			if !yield(next.entry, nil) {
				return
			}
			next.entry = nil
		}
	}
}

// compareEntries puts a message without a timestamp first either way. Only its
// node knows its time, and that puts it right after the one before it.
func compareEntries(a, b *messages.Entry, forward bool) int {
	timeA, timeB := a.GetMessage().GetTimestamp(), b.GetMessage().GetTimestamp()
	order := cmp.Or(cmp.Compare(timeA, timeB), bytes.Compare(a.GetHash(), b.GetHash()))
	if forward || timeA == 0 || timeB == 0 {
		return order
	}
	return -order
}

// recent holds the hashes under which each message was yielded. An older dialect
// may leave an entry without one, and it then equals any copy that has one.
type recent struct {
	hashes *simplelru.LRU[messages.Hash, []string]
}

// add reports whether the entry is new.
func (r recent) add(entry *messages.Entry) bool {
	key, hash := messages.HashOf("", entry.GetMessage()), string(entry.GetHash())
	hashes, known := r.hashes.Get(key)
	switch {
	case known && (hash == "" || slices.Contains(hashes, hash)):
		return false
	case known && hashes[0] == "":
		hashes[0] = hash
		return false
	}
	r.hashes.Add(key, append(hashes[max(len(hashes)-maxCopies+1, 0):], hash))
	return true
}
