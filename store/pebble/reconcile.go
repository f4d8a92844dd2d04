package pebble

import (
	"bytes"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// lostBody stands for a message that damage has taken. It is not valid protobuf, so a query
// that wants the message fails, and is not answered as if it had never been.
const lostBody = "\x00"

// reconciler makes the rows of a shard agree again after tables were mended. All but a body
// can be worked out from other rows.
type reconciler struct {
	editor
	damage
	// pubsubTopics are those that an entry without a head may be on, and received has the receive times of such.
	pubsubTopics map[string]bool
	received     map[ref]int64
}

// reconcile may be cut short and run again. Nothing else may be using the shard.
func (s *shard) reconcile(e *engine) error {
	record, err := s.readDamage()
	if len(record.Spans) > 0 {
		s.damaged.Store(true)
	}
	if err != nil || len(record.Pending) == 0 {
		return err
	}
	c := &reconciler{editor: editor{engine: e, batch: e.NewBatch()}, damage: record}
	defer c.batch.Close()
	for _, step := range []func() error{c.dropDeleted, c.gatherClues, c.settleBodies, c.settleHeads, c.dropStaleRows, c.reindex} {
		if err := step(); err != nil {
			return err
		}
	}
	// If the fuse has blown, all this holds in memory, and is done again when the disk recovers.
	if err := e.LogData(nil, pebble.Sync); err != nil {
		return err
	}
	record.Pending = nil
	e.fuse.guard(func() error { return s.writeDamage(record) })
	return nil
}

// dropDeleted drops the rows that are back only because their deletion was lost.
func (c *reconciler) dropDeleted() error {
	dropIfDeleted := func(at ref, key, _ []byte, r *reader) error {
		deleted, err := c.wasDeleted(at, r)
		if deleted {
			c.drop(key, nil)
		}
		return err
	}
	return errors.Join(
		c.walk(slices.Concat(c.Pending.entriesIn(tableBodies), c.Pending.within(tablesSpan(indexTimeHash, indexMail))), refVisitor(dropIfDeleted)),
		c.walk(c.Pending.entriesIn(tableHeads), headVisitor(func(h *head, r *reader) error {
			return dropIfDeleted(h.ref(), h.ref().key(nil, tableHeads), nil, r)
		})))
}

// wasDeleted reports whether an entry lacks the row of its hash, where no damage can have taken that.
func (c *reconciler) wasDeleted(at ref, r *reader) (bool, error) {
	key := hashKey(nil, at[timeSize:])
	if c.Spans.hold(key) {
		return false, nil
	}
	if !r.SeekGE(key) {
		return r.Error() == nil, r.Error()
	}
	value, err := r.ValueAndErr()
	return err == nil && (!bytes.Equal(r.Key(), key) || !bytes.Equal(value, at[:timeSize])), err
}

func (c *reconciler) gatherClues() error {
	c.pubsubTopics, c.received = map[string]bool{messages.DefaultPubsubTopic: true, messages.MailTopic: true}, map[ref]int64{}
	headless := map[ref]bool{}
	err := c.walk(c.Pending.entriesIn(tableBodies), refVisitor(func(at ref, _, _ []byte, r *reader) error {
		value, err := r.row(tableHeads, at)
		if value == nil {
			headless[at] = true
		}
		return err
	}))
	if err != nil || len(headless) == 0 {
		return err
	}
	unnamed := map[topicID]bool{}
	err = c.walk(spans{tablesSpan(indexReceivedDigest, indexReceivedDigest)}, refVisitor(func(at ref, key, _ []byte, _ *reader) error {
		if headless[at] {
			c.received[at], unnamed[topicID(key[1+shortSize:])] = readTime(key[streamSize:]), true
		}
		return nil
	}))
	if err != nil {
		return err
	}
	err = c.walk(spans{tablesSpan(tableHeads, tableHeads)}, headVisitor(func(h *head, _ *reader) error {
		c.pubsubTopics[h.pubsubTopic] = true
		return nil
	}))
	c.nameTopics(unnamed)
	return err
}

// nameTopics finds the shards of a cluster that no head names any more, by trying their names.
func (c *reconciler) nameTopics(unnamed map[topicID]bool) {
	const clusters, shards = 256, 1024
	for topic := range c.pubsubTopics {
		delete(unnamed, idOf(topic))
	}
	for i := 0; i < clusters*shards && len(unnamed) > 0; i++ {
		topic := messages.Cluster{ID: uint16(i / shards)}.ShardTopic(uint16(i % shards))
		if id := idOf(topic); unnamed[id] {
			c.pubsubTopics[topic] = true
			delete(unnamed, id)
		}
	}
}

// settleBodies gives each body a head, or drops it if it has only come back from deletion.
func (c *reconciler) settleBodies() error {
	return c.walk(c.Pending.entriesIn(tableBodies), refVisitor(func(at ref, key, body []byte, r *reader) error {
		if value, err := r.row(tableHeads, at); value != nil || err != nil {
			return err
		}
		if !c.Spans.hold(at.key(nil, tableHeads)) {
			c.drop(key, nil)
		} else if h, found := c.headFor(at, body); found {
			c.set(at.key(nil, tableHeads), h.encode(nil))
			eachIndexRow(&h, c.set)
		}
		return nil
	}))
}

// headFor finds the pubsub topic under which a message has the hash that it is stored by.
func (c *reconciler) headFor(at ref, body []byte) (head, bool) {
	message := new(messages.WakuMessage)
	if proto.Unmarshal(body, message) != nil {
		return head{}, false
	}
	received, known := c.received[at]
	if !known {
		received = at.time()
	}
	for topic := range c.pubsubTopics {
		if entry := messages.NewEntry(topic, message, received); refOf(entry.Time(), entry.GetHash()) == at {
			return headOf(entry, len(body)), true
		}
	}
	return head{}, false
}

// settleHeads marks the bodies that are lost, and drops the heads that have only come back from deletion.
func (c *reconciler) settleHeads() error {
	return c.walk(c.Pending.entriesIn(tableHeads), headVisitor(func(h *head, r *reader) error {
		if body, err := r.row(tableBodies, h.ref()); body != nil || err != nil {
			return err
		}
		if key := h.ref().key(nil, tableBodies); c.Pending.hold(key) {
			c.set(key, []byte(lostBody))
		} else {
			c.drop(h.ref().key(nil, tableHeads), nil)
		}
		return nil
	}))
}

// dropStaleRows leaves the rows that lead to a lost head, so that a query which meets one fails.
// An entry whose body is gone where no damage can have taken it was deleted, and is not lost.
func (c *reconciler) dropStaleRows() error {
	return c.walk(c.Pending.within(tablesSpan(tableHashes, indexMail)), refVisitor(func(at ref, key, _ []byte, r *reader) error {
		if c.Spans.hold(at.key(nil, tableHeads)) {
			if c.Spans.hold(at.key(nil, tableBodies)) {
				return nil
			}
			if body, err := r.row(tableBodies, at); body != nil || err != nil {
				return err
			}
		}
		belongs, err := r.leadsTo(at, key)
		if err == nil && !belongs {
			c.drop(key, nil)
		}
		return err
	}))
}

// reindex writes the rows of the hashes and indexes that may be missing, and the totals.
func (c *reconciler) reindex() error {
	if len(c.Pending.within(tablesSpan(tableHeads, tableTotals))) == 0 {
		return nil
	}
	var held totals
	err := c.walk(spans{tablesSpan(tableHeads, tableHeads)}, headVisitor(func(h *head, _ *reader) error {
		held = held.plus(h.totals())
		eachIndexRow(h, func(key, value []byte) {
			if c.Pending.hold(key) {
				c.set(key, value)
			}
		})
		return nil
	}))
	if err != nil {
		return err
	}
	c.set([]byte{tableTotals}, held.encode())
	return c.commitOver(0)
}

// forgetLost removes what is left of those of some entries that damage has taken, so that
// they can be stored again. The caller holds s.writing.
func (s *shard) forgetLost(e *engine, entries []*messages.Entry) error {
	d, held := &editor{engine: e, batch: e.NewBatch()}, *s.totals.Load()
	defer d.batch.Close()
	seen := map[ref]bool{}
	err := e.view(func(r *reader) error {
		for _, entry := range entries {
			if len(entry.GetHash()) != messages.HashSize {
				continue
			}
			at, stored, err := r.locate(entry.GetHash())
			if stored && !seen[at] {
				var gone totals
				gone, err = d.forget(r, at)
				held, seen[at] = held.minus(gone), true
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err = errors.Join(err, d.err); err != nil || d.batch.Empty() {
		return err
	}
	return s.commit(e, d.batch, held, pebble.NoSync)
}

func (d *editor) forget(r *reader, at ref) (gone totals, err error) {
	h, err := r.head(at)
	if errors.Is(err, errMalformedRow) {
		d.drop(hashKey(nil, at[timeSize:]), nil)
		return gone, nil
	} else if err != nil {
		return gone, err
	}
	body, err := r.row(tableBodies, at)
	if bytes.Equal(body, []byte(lostBody)) {
		eachRowOf(&h, d.drop)
		gone = h.totals()
	}
	return gone, err
}
