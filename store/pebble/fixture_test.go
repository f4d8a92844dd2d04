package pebble_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// firstFormatEntries are those in testdata/format-1: the first 30 in its tables
// and the rest in its logs. Neither they nor the folder may ever change.
func firstFormatEntries() (entries []*messages.Entry) {
	const start = 1_700_000_000_000_000_000
	for i := range 40 {
		pubsubTopic := []string{"/waku/2/default-waku/proto", "/waku/2/rs/0/1", "/waku/2/rs/0/1", "waku/1"}[i%4]
		m := &messages.WakuMessage{
			Payload:      fmt.Appendf(nil, "message %d", i),
			ContentTopic: fmt.Sprintf("/fixture/1/room-%d/proto", i%5),
			Timestamp:    start + int64(i/3)*1_000_000_000,
		}
		switch {
		case pubsubTopic == "waku/1":
			m.ContentTopic = fmt.Sprintf("/waku/1/0x0%dabcdef/rfc26", i%3)
		case i%7 == 0:
			m.Timestamp = 0
		case i%5 == 0:
			m.Payload, m.Meta, m.Version = []byte("again"), []byte{byte(i)}, 1
		}
		entries = append(entries, messages.NewEntry(pubsubTopic, m, start+int64(40-i)*1000))
	}
	return entries
}

func TestFirstFormatStillOpens(t *testing.T) {
	t.Parallel()
	dir, entries, g := t.TempDir(), firstFormatEntries(), storetest.NewGenerator(1)
	must(t, os.CopyFS(dir, os.DirFS("testdata/format-1")))
	backend := open(t, dir, pebble.Options{})
	storetest.Check(t, backend, entries, g, 500)

	more := chat(100_000, 10, 10)
	if added := storetest.Append(t, backend, append(entries, more...)); added != len(more) {
		t.Fatalf("%d entries were new, want %d", added, len(more))
	}
	if removed, err := backend.Trim(t.Context(), store.Retention{Messages: 10}, at(0)); removed != 40 || err != nil {
		t.Fatalf("removed %d entries: %v", removed, err)
	}
	storetest.Check(t, backend, more, g, 100)
}
