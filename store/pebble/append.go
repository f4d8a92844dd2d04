package pebble

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// Append implements store.Shard.
func (s *shard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	var added totals
	err := s.write(ctx, func(e *engine) error {
		if err := s.checkSpace(); err != nil {
			return err
		}
		if s.damaged.Load() {
			if err := s.forgetLost(e, entries); err != nil {
				return err
			}
		}
		fresh, err := e.unknown(entries)
		if err != nil {
			return err
		}
		if len(fresh) == 0 {
			return e.fuse.err() // what a whole engine holds has been synced
		}
		batch := e.NewBatch()
		defer batch.Close()
		if added, err = s.put(batch, fresh); err != nil {
			return err
		}
		err = s.commit(e, batch, s.totals.Load().plus(added), pebble.Sync)
		e.unflushed.add(fresh, batch.SeqNum())
		return err
	})
	if err != nil {
		return 0, err
	}
	return int(added.entries), nil
}

// unknown returns the first entry of each hash that is not stored yet.
func (e *engine) unknown(entries []*messages.Entry) ([]*messages.Entry, error) {
	for _, entry := range entries {
		if len(entry.GetHash()) != messages.HashSize || entry.Time() < 0 || entry.GetReceivedAt() < 0 {
			return nil, errors.New("an entry has no hash, or a negative time")
		}
	}
	if !e.unflushed.mayHaveAny(entries) {
		// What the tables have may since have been trimmed, so they can only say that all is new.
		if fresh, err := e.absent(true, entries); err == nil && len(fresh) == len(entries) {
			return fresh, nil
		}
	}
	return e.absent(false, entries)
}

func (e *engine) absent(tablesOnly bool, entries []*messages.Entry) ([]*messages.Entry, error) {
	fresh := make([]*messages.Entry, 0, len(entries))
	seen := make(map[[shortSize]byte]bool, len(entries))
	err := e.viewOf(tablesOnly, func(r *reader) error {
		r.enterHashes()
		for _, entry := range entries {
			_, stored, err := r.locate(entry.GetHash())
			if err != nil {
				return err
			}
			if short := [shortSize]byte(entry.GetHash()); !stored && !seen[short] {
				seen[short] = true
				fresh = append(fresh, entry)
			}
		}
		return nil
	})
	return fresh, err
}

// put adds the rows of new entries to a batch.
func (s *shard) put(batch *pebble.Batch, entries []*messages.Entry) (added totals, err error) {
	set := func(key, value []byte) { err = errors.Join(err, batch.Set(key, value, nil)) }
	var key, value []byte
	for _, entry := range entries {
		if value, err = (proto.MarshalOptions{}).MarshalAppend(value[:0], entry.GetMessage()); err != nil {
			break
		}
		h := headOf(entry, len(value))
		key = h.ref().key(key, tableBodies)
		set(key, value)
		set(h.ref().key(key, tableHeads), h.encode(value[:0]))
		if eachIndexRow(&h, set); err != nil {
			break
		}
		added = added.plus(h.totals())
		s.oldest.Store(min(s.oldest.Load(), h.time))
	}
	return added, err
}

// commit writes a batch together with the totals that it leaves.
func (s *shard) commit(e *engine, batch *pebble.Batch, after totals, sync *pebble.WriteOptions) error {
	if err := batch.Set([]byte{tableTotals}, after.encode(), nil); err != nil {
		return err
	}
	if err := errors.Join(batch.Commit(sync), e.fuse.err()); err != nil {
		return err
	}
	s.totals.Store(&after)
	return nil
}
