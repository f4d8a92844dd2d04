//go:build unix

package postgres

import (
	"bytes"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// firstSchemaEntries are those in testdata/schema-1.sql, without their receive
// times. Neither they nor the file may ever change.
func firstSchemaEntries() (entries []*messages.Entry) {
	const start, second = 1_700_000_000_000_000_000, int64(time.Second)
	for i := range int64(40) {
		m := &messages.WakuMessage{
			Payload:      fmt.Appendf(nil, "message %d", i),
			ContentTopic: fmt.Sprintf("/fixture/1/room-%d/proto", i%5),
			Timestamp:    start + i/3*second + i/20*400*24*3600*second,
		}
		switch {
		case i < 3 || i == 4: // trimmed
			continue
		case i == 20:
			m.Payload = bytes.Repeat(m.Payload, 300)
		case i%10 == 7:
			m.Timestamp = 0
		case i%10 == 5:
			m.Payload, m.Meta, m.Version = []byte("again"), []byte{byte(i)}, 1
		}
		entries = append(entries, messages.NewEntry([]string{"/waku/2/default-waku/proto", "/waku/2/rs/0/1"}[i%2], m, 0))
	}
	for i := range int64(4) {
		m := &messages.WakuMessage{
			Payload: fmt.Appendf(nil, "envelope %d", i), ContentTopic: fmt.Sprintf("/waku/1/0x0%dabcdef/rfc26", i%2), Timestamp: start + (100+i)*second,
		}
		entries = append(entries, messages.NewEntry(messages.MailTopic, m, 0))
	}
	return entries
}

func TestFirstSchemaStillOpens(t *testing.T) {
	t.Parallel()
	dump, err := os.ReadFile("testdata/schema-1.sql")
	if err != nil {
		t.Fatal(err)
	}
	url := pgtest.Start(t).NewDatabase(t)
	pgtest.Exec(t, url, string(dump))
	conn, entries, g := pgtest.Connect(t, url), firstSchemaEntries(), storetest.NewGenerator(1)
	var newest int64
	for _, entry := range entries {
		if err := conn.QueryRow(t.Context(), "SELECT received FROM wakurouter.entries WHERE hash = $1", entry.Hash).Scan(&entry.ReceivedAt); err != nil {
			t.Fatalf("the file lacks %v: %v", entry, err)
		}
		newest = max(newest, entry.Time())
	}
	backend := open(t, url)
	expectExactly(t, backend, entries)
	storetest.Check(t, backend, entries, g, 150)

	more := sentAt(newest+1, 10)
	if added := storetest.Append(t, backend, append(entries, more...)); added != len(more) {
		t.Fatalf("%d entries were new, want %d", added, len(more))
	}
	if removed := mustTrim(t, backend, store.Retention{Messages: 10}, newest); removed != int64(len(entries)) {
		t.Fatalf("removed %d entries, want %d", removed, len(entries))
	}
	expectExactly(t, backend, more)

	// The nodes of that release, which a fleet may still have, take no other version.
	var version int
	if err = backend.SetNote(t.Context(), "name", nil); err == nil {
		err = conn.QueryRow(t.Context(), "SELECT version FROM wakurouter.schema_version").Scan(&version)
	}
	if err != nil || version != 1 {
		t.Fatalf("the schema is now version %d: %v", version, err)
	}
}
