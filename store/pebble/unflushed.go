package pebble

import (
	"maps"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/wakurouter/wakurouter/messages"
)

// unflushed has the hashes that Append has put in an engine's memtables, where a search costs
// as much as writing all of an entry's rows. Pebble flushes in the order of its sequence numbers.
//
// Only noteFlush may be called without the shard's writing lock.
type unflushed struct {
	// flushed is a sequence number up to which all is in tables, and pruned what hashes has made of it.
	flushed atomic.Uint64
	pruned  pebble.SeqNum
	// hashes has the number of each one's batch. It knows nothing from before since, or while that is zero.
	hashes map[[shortSize]byte]pebble.SeqNum
	since  pebble.SeqNum
}

// noteFlush is called once the new tables can be read.
func (u *unflushed) noteFlush(info pebble.FlushInfo) {
	for _, table := range info.Output {
		if info.Err == nil {
			u.flushed.Store(max(u.flushed.Load(), uint64(table.LargestSeqNum)))
		}
	}
}

// add notes the entries of a batch after its commit. A very large one has lost its number by then.
func (u *unflushed) add(entries []*messages.Entry, batch pebble.SeqNum) {
	if batch == 0 || u.since == 0 {
		u.since, u.hashes = batch, map[[shortSize]byte]pebble.SeqNum{}
	}
	for _, entry := range entries {
		u.hashes[[shortSize]byte(entry.GetHash())] = batch
	}
}

// mayHaveAny is false only if each of the entries is new, or is in a view of the tables that is opened afterwards.
func (u *unflushed) mayHaveAny(entries []*messages.Entry) bool {
	if flushed := pebble.SeqNum(u.flushed.Load()); flushed > u.pruned {
		u.pruned = flushed
		maps.DeleteFunc(u.hashes, func(_ [shortSize]byte, batch pebble.SeqNum) bool { return batch <= flushed })
	}
	for _, entry := range entries {
		if _, has := u.hashes[[shortSize]byte(entry.GetHash())]; has {
			return true
		}
	}
	return u.since == 0 || u.pruned < u.since
}
