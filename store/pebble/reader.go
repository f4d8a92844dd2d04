package pebble

import (
	"cmp"

	"github.com/cockroachdb/pebble/v2"
)

// reader looks up rows in one view of a shard. Keys asked for in ascending
// order are found fastest.
type reader struct {
	*pebble.Iterator
	key []byte
}

func (e *engine) view(call func(*reader) error) error {
	iterator, err := e.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return err
	}
	err = call(&reader{Iterator: iterator})
	return cmp.Or(err, iterator.Close())
}

// enter confines the reader to a table.
func (r *reader) enter(table byte) { r.SetBounds([]byte{table}, []byte{table + 1}) }

// get returns the value of r.key until the reader moves, or nil if there is none.
func (r *reader) get() ([]byte, error) {
	if !r.SeekPrefixGE(r.key) {
		return nil, r.Error()
	}
	return r.ValueAndErr()
}

// locate returns the ref of the entry with a hash, if there is one.
func (r *reader) locate(hash []byte) (ref, bool, error) {
	r.key = hashKey(r.key, hash)
	value, err := r.get()
	if value == nil {
		return ref{}, false, err
	}
	if len(value) != timeSize {
		return ref{}, false, errMalformedRow
	}
	return refOf(readTime(value), hash), true, nil
}

// head returns the head that another row of the same view has pointed to.
func (r *reader) head(at ref) (head, error) {
	r.key = at.key(r.key, tableHeads)
	value, err := r.get()
	if err != nil {
		return head{}, err
	}
	return decodeHead(at, value)
}
