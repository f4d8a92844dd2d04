package pebble

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/cockroachdb/pebble/v2"
)

// editSize is about how much of a long edit is committed at once.
const editSize = 256 << 10

// editor makes changes that are too many for one batch, to a shard that nothing else is using.
type editor struct {
	*engine
	batch *pebble.Batch
	err   error
}

func (d *editor) set(key, value []byte) { d.err = errors.Join(d.err, d.batch.Set(key, value, nil)) }

func (d *editor) drop(key, _ []byte) { d.err = errors.Join(d.err, d.batch.Delete(key, nil)) }

// visitor is given a row, and a reader with which to look up others.
type visitor func(key, value []byte, r *reader) error

// walk visits the rows in some spans. What one visit changes is changed whole or not at all,
// and the next walk sees it.
func (d *editor) walk(where spans, visit visitor) error {
	return d.view(func(rows *reader) error {
		return d.view(func(r *reader) error {
			for _, s := range where {
				rows.SetBounds(s.From, s.To)
				for valid := rows.First(); valid; valid = rows.Next() {
					if err := errors.Join(visit(rows.Key(), rows.Value(), r), d.commitOver(editSize)); err != nil {
						return err
					}
				}
				if err := rows.Error(); err != nil {
					return err
				}
			}
			return d.commitOver(0)
		})
	})
}

func (d *editor) commitOver(size int) error {
	if d.err == nil && !d.batch.Empty() && d.batch.Len() > size {
		d.err = d.batch.Commit(pebble.NoSync)
		d.batch.Reset()
	}
	return d.err
}

// headVisitor is a visitor of the table of heads.
func headVisitor(visit func(h *head, r *reader) error) visitor {
	return func(key, value []byte, r *reader) error {
		if len(key) != 1+refSize {
			return errMalformedRow
		}
		h, err := decodeHead(ref(key[1:]), value)
		if err != nil {
			return err
		}
		return visit(&h, r)
	}
}

// refVisitor is a visitor of bodies, hashes and indexes that is told which entry a row is of.
func refVisitor(visit func(at ref, key, value []byte, r *reader) error) visitor {
	return func(key, value []byte, r *reader) error {
		switch {
		case key[0] == tableBodies && len(key) == 1+refSize:
			return visit(ref(key[1:]), key, value, r)
		case key[0] == tableHashes && len(key) == 1+shortSize && len(value) == timeSize:
			return visit(refOf(readTime(value), key[1:]), key, value, r)
		case len(key) < streamSize+refSize:
			return errMalformedRow
		}
		time := readTime(key[streamSize:])
		if key[0] == indexReceivedDigest {
			lead, _ := binary.Varint(value)
			time += lead
		}
		return visit(refOf(time, key[len(key)-shortSize:]), key, value, r)
	}
}

// eachRowOf yields the keys of all the rows of an entry.
func eachRowOf(h *head, yield func(key, value []byte)) {
	yield(h.ref().key(nil, tableBodies), nil)
	yield(h.ref().key(nil, tableHeads), nil)
	eachIndexRow(h, yield)
}

// leadsTo reports whether a row of the hashes or an index belongs to a stored head.
func (r *reader) leadsTo(at ref, key []byte) (belongs bool, err error) {
	value, err := r.row(tableHeads, at)
	if value == nil {
		return false, err
	}
	h, err := decodeHead(at, value)
	if err == nil {
		eachIndexRow(&h, func(own, _ []byte) { belongs = belongs || bytes.Equal(own, key) })
	}
	return belongs, err
}
