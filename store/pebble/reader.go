package pebble

import (
	"bytes"
	"cmp"

	"github.com/cockroachdb/pebble/v2"
)

// reader looks up rows in one view of a shard. Keys asked for in ascending
// order are found fastest.
type reader struct {
	*pebble.Iterator
	key []byte
}

func (e *engine) view(call func(*reader) error) error { return e.viewOf(false, call) }

func (e *engine) viewOf(tablesOnly bool, call func(*reader) error) error {
	iterator, err := e.NewIter(&pebble.IterOptions{UseL6Filters: true, OnlyReadGuaranteedDurable: tablesOnly})
	if err != nil {
		return err
	}
	err = call(&reader{Iterator: iterator})
	return cmp.Or(err, iterator.Close())
}

// enterHashes readies the reader for locate.
func (r *reader) enterHashes() { r.SetBounds([]byte{tableHashes}, []byte{tableHashes + 1}) }

// locate returns the ref of the entry with a hash, if there is one.
func (r *reader) locate(hash []byte) (ref, bool, error) {
	if r.key = hashKey(r.key, hash); !r.SeekPrefixGE(r.key) {
		return ref{}, false, r.Error()
	}
	if len(r.Value()) != timeSize {
		return ref{}, false, errMalformedRow
	}
	return refOf(readTime(r.Value()), hash), true, nil
}

// enter readies the reader for rows from first to last, and keeps it out of
// the files that hold none of them.
func (r *reader) enter(table byte, first, last ref) {
	r.SetBounds(first.key(nil, table), append(last.key(nil, table), 0))
}

// row returns a value that lasts until the reader moves, or nil if there is none.
func (r *reader) row(table byte, at ref) ([]byte, error) {
	if r.key = at.key(r.key, table); !r.SeekGE(r.key) || !bytes.Equal(r.Key(), r.key) {
		return nil, r.Error()
	}
	return r.ValueAndErr()
}

// head returns the head that another row of the same view has pointed to.
func (r *reader) head(at ref) (head, error) {
	value, err := r.row(tableHeads, at)
	if err != nil {
		return head{}, err
	}
	return decodeHead(at, value)
}
