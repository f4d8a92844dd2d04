package pebble

import (
	"cmp"
	"errors"
	"time"
)

// Loss is the entries that damage has taken from a shard.
type Loss struct {
	Messages int64 `json:"messages"`
	// From and To are the times of the oldest and the newest of them.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Uncounted says that others may have gone without a trace.
	Uncounted bool `json:"uncounted"`
}

func (l *Loss) count(at ref) {
	l.Messages++
	l.cover(time.Unix(0, at.time()).UTC())
}

func (l *Loss) cover(t time.Time) {
	if l.From.IsZero() || t.Before(l.From) {
		l.From = t
	}
	if t.After(l.To) {
		l.To = t
	}
}

// cut removes what is left of the entries that are lost, and returns all that repairs have
// found of them. Nothing else may be using the shard.
func (s *shard) cut(e *engine, beforeLoss func() error) (Loss, error) {
	record, err := s.readDamage()
	if err != nil {
		return Loss{}, err
	}
	d := &editor{engine: e, batch: e.NewBatch()}
	defer d.batch.Close()
	// After a repair that was killed, what is found is a part of what that found.
	found, err := d.eachLostRow(record, func(_, _ []byte) {})
	if err != nil {
		return Loss{}, err
	}
	loss := &record.Loss
	if found.Messages > 0 {
		loss.Messages = max(loss.Messages, found.Messages)
		loss.cover(found.From)
		loss.cover(found.To)
	}
	loss.Uncounted = loss.Uncounted || record.Spans.mayHideAnEntry()
	if beforeLoss != nil && (loss.Messages > 0 || loss.Uncounted) {
		if err := beforeLoss(); err != nil {
			return Loss{}, err
		}
	}
	record.Pending = append(record.Pending, tablesSpan(tableTotals, tableTotals)) // so that they are counted again
	if err := s.writeDamage(record); err != nil {
		return Loss{}, diskFault(err)
	}
	if _, err = d.eachLostRow(record, d.drop); err == nil {
		err = s.load(e)
	}
	return *loss, cmp.Or(err, e.fuse.err())
}

// mayHideAnEntry reports whether one entry's body, head and hash may all be gone.
func (all spans) mayHideAnEntry() bool {
	if len(all.within(tablesSpan(tableHashes, tableHashes))) == 0 {
		return false
	}
	for _, bodies := range all.within(tablesSpan(tableBodies, tableBodies)).entriesIn(tableHeads) {
		if len(all.within(bodies)) > 0 {
			return true
		}
	}
	return false
}

// eachLostRow yields the rows of the entries that lack a body or a head, and counts those entries.
func (d *editor) eachLostRow(record damage, yield func(key, value []byte)) (loss Loss, err error) {
	// An entry without a head may be known from any of its rows.
	headless := map[ref]bool{}
	countHeadless := func(at ref) {
		if !headless[at] {
			headless[at] = true
			loss.count(at)
		}
	}
	err = d.walk(record.Spans.entriesIn(tableBodies), refVisitor(func(at ref, key, body []byte, r *reader) error {
		h, err := r.head(at)
		if errors.Is(err, errMalformedRow) {
			countHeadless(at)
			yield(key, nil)
			return nil
		}
		if err == nil && string(body) == lostBody {
			loss.count(at)
			eachRowOf(&h, yield)
		}
		return err
	}))
	heads := record.Spans.within(tablesSpan(tableHeads, tableHeads))
	if err != nil || len(heads) == 0 {
		return loss, err
	}
	err = d.walk(spans{tablesSpan(tableHashes, indexMail)}, refVisitor(func(at ref, key, _ []byte, r *reader) error {
		if !heads.hold(at.key(nil, tableHeads)) {
			return nil
		}
		if belongs, err := r.leadsTo(at, key); belongs || err != nil {
			return err
		}
		yield(key, nil)
		value, err := r.row(tableHeads, at)
		if value == nil {
			countHeadless(at)
		}
		return err
	}))
	return loss, err
}
