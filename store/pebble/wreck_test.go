package pebble_test

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
)

const memShard = memDir + "/shard-0"

// usedArchive is a closed archive of one shard, whose tables have all kinds of rows and deletions.
type usedArchive struct {
	*vfs.MemFS
	entries []*messages.Entry
	// harms counts the files that were changed.
	harms *int
}

func newUsedArchive(t *testing.T) usedArchive {
	a, g := usedArchive{MemFS: vfs.NewCrashableMem(), harms: new(0)}, storetest.NewGenerator(7)
	for round := range 3 {
		backend := open(t, memDir, small(a.MemFS, 1))
		if round < 2 {
			storetest.Append(t, backend, g.Entries(150))
			must(t, backend.SetNote(t.Context(), "bounds", []byte("kept")))
		}
		if round == 1 {
			_, err := backend.Trim(t.Context(), store.Retention{Messages: 260}, at(0))
			must(t, err)
		}
		a.entries = storetest.Contents(t, backend)
		closeBackend(t, backend)
	}
	return a
}

func (a usedArchive) clone() usedArchive {
	return usedArchive{a.CrashClone(vfs.CrashCloneCfg{}), a.entries, new(*a.harms)}
}

// asHeld returns the entries, with their time as the receive time where the archive had to do
// that: no index knows when an envelope was received, and a second harm may take the one that does.
func (a usedArchive) asHeld(held []*messages.Entry) []*messages.Entry {
	entries := slices.Clone(a.entries)
	for _, h := range held {
		i := slices.IndexFunc(entries, func(e *messages.Entry) bool { return bytes.Equal(e.GetHash(), h.GetHash()) })
		if i >= 0 && h.GetReceivedAt() == h.Time() && (h.GetPubsubTopic() == messages.MailTopic || *a.harms > 1) {
			entries[i] = messages.NewEntry(entries[i].GetPubsubTopic(), entries[i].GetMessage(), h.Time())
		}
	}
	return entries
}

func (a usedArchive) tables(t *testing.T) (paths []string) {
	names, err := a.List(memShard)
	must(t, err)
	for _, name := range slices.Sorted(slices.Values(names)) {
		if strings.HasSuffix(name, ".sst") {
			paths = append(paths, a.PathJoin(memShard, name))
		}
	}
	return paths
}

func (a usedArchive) read(t *testing.T, path string) []byte {
	file, err := a.Open(path)
	must(t, err)
	defer file.Close()
	data, err := io.ReadAll(file)
	must(t, err)
	return data
}

// write replaces a file durably, or removes it if there is no data.
func (a usedArchive) write(t *testing.T, path string, data []byte) {
	*a.harms++
	must(t, a.RemoveAll(path))
	if data != nil {
		file, err := a.Create(path, vfs.WriteCategoryUnspecified)
		must(t, err)
		_, err = file.Write(bytes.Clone(data)) // under the race detector it scrambles what it is given
		must(t, err)
		must(t, file.Sync())
		must(t, file.Close())
	}
	dir, err := a.OpenDir(memShard)
	must(t, err)
	must(t, dir.Sync())
	must(t, dir.Close())
}

// find returns an entry from the middle of history, and where its payload is.
func (a usedArchive) find(t *testing.T) (entry *messages.Entry, path string, offset int) {
	for _, entry := range a.entries[100:] {
		for _, path := range a.tables(t) {
			if offset := bytes.Index(a.read(t, path), entry.GetMessage().GetPayload()); offset >= 0 && len(entry.GetMessage().GetPayload()) > 20 {
				return entry, path, offset
			}
		}
	}
	t.Fatal("no table holds a payload")
	return nil, "", 0
}

func (a usedArchive) flip(t *testing.T, path string, offset, bit int) {
	data := a.read(t, path)
	data[offset] ^= 1 << bit
	a.write(t, path, data)
}
