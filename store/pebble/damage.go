package pebble

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
)

const (
	// damageFile is in a shard's folder from the mending of a table until a repair.
	damageFile = "DAMAGE"
	// maxSpans keeps that file small. More are taken for damage to all the keys.
	maxSpans = 100
)

// damage is the content of damageFile.
type damage struct {
	// Spans are the keys of the mended tables. A row there may be missing, or back from deletion.
	Spans spans `json:"spans"`
	// Pending are those of Spans that reconcile has yet to go through.
	Pending spans `json:"pending,omitempty"`
	// Loss is what a repair has set out to cut, in case it is killed before it can say so.
	Loss Loss `json:"loss,omitzero"`
}

func (d *damage) add(keys span) {
	if d.Spans, d.Pending = append(d.Spans, keys), append(d.Pending, keys); len(d.Spans) > maxSpans {
		d.Spans, d.Pending = spans{allKeys()}, spans{allKeys()}
	}
}

func (s *shard) path(name string) string { return s.options.FS.PathJoin(s.dir, name) }

func (s *shard) readDamage() (d damage, err error) {
	text, err := readSealed(s.options.FS, s.path(damageFile))
	if errors.Is(err, ErrDamaged) || text != nil && json.Unmarshal(text, &d) != nil {
		return damage{Spans: spans{allKeys()}, Pending: spans{allKeys()}}, nil //nolint:nilerr // without the record, anything may be damaged
	}
	return d, err
}

func (s *shard) writeDamage(d damage) error {
	text, err := json.Marshal(d)
	if err != nil {
		return err
	}
	return writeSealed(s.options.FS, s.path(damageFile), text)
}

// A span is the keys from one up to another, which is not among them.
type span struct {
	From []byte `json:"from"`
	To   []byte `json:"to"`
}

func allKeys() span { return tablesSpan(tableBodies, tableTotals) }

func tablesSpan(first, last byte) span { return span{[]byte{first}, []byte{last + 1}} }

type spans []span

func (all spans) hold(key []byte) bool {
	return slices.ContainsFunc(all, func(s span) bool { return bytes.Compare(s.From, key) <= 0 && bytes.Compare(key, s.To) < 0 })
}

// within returns the parts that lie inside bounds, in order and without overlap.
func (all spans) within(bounds span) (parts spans) {
	for _, s := range slices.SortedFunc(slices.Values(all), func(a, b span) int { return bytes.Compare(a.From, b.From) }) {
		part := span{slices.MaxFunc([][]byte{s.From, bounds.From}, bytes.Compare), slices.MinFunc([][]byte{s.To, bounds.To}, bytes.Compare)}
		if bytes.Compare(part.From, part.To) < 0 {
			parts, bounds.From = append(parts, part), part.To
		}
	}
	return parts
}

// entriesIn returns the keys, in the table of bodies or heads, of the entries whose body or head is in a span.
func (all spans) entriesIn(table byte) spans {
	var moved spans
	for _, from := range []byte{tableBodies, tableHeads} {
		for _, s := range all.within(tablesSpan(from, from)) {
			moved = append(moved, span{append([]byte{table}, s.From[1:]...), append([]byte{table + s.To[0] - from}, s.To[1:]...)})
		}
	}
	return moved.within(tablesSpan(table, table))
}
