package catchup

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// testdata/catch-up.json has a record of each of versions 1, 2 and 3, and may never change.
func TestNotesOfVersion2HoldWhileTheArchiveDoes(t *testing.T) {
	backend, err := pebble.Open("", pebble.Options{Shards: 1})
	if err != nil {
		t.Fatal(err)
	}
	defer backend.Close()
	notes, first := OpenNotes("testdata", slog.Default()), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano()
	believed := func(peer string) (end int64, rows honesty) {
		record := notes.Get(peer)
		all := record.inherit([]string{"/p"})
		for i := all.nextInherited(); i >= 0 && err == nil; i = all.nextInherited() {
			err = all.check(t.Context(), Archive{Store: backend}, i)
		}
		for _, s := range all {
			rows = rows.plus(s.honesty)
		}
		return all.end(), rows
	}
	for i := range 3 {
		if end, _ := believed("peer"); end != first {
			t.Errorf("with %d of 3 messages the notes are believed up to %d", i, end)
		}
		message := &messages.WakuMessage{ContentTopic: "/c", Payload: []byte{byte(i)}, Timestamp: first + int64(i)}
		_, failure := backend.Shards()[0].Append(t.Context(), []*messages.Entry{messages.NewEntry("/p", message, first)})
		err = errors.Join(err, failure)
	}
	if end, rows := believed("peer"); err != nil || end != first+day || rows != (honesty{Rows: 4, Lies: 1}) {
		t.Errorf("with all messages they are believed up to %d, with %+v: %v", end, rows, err)
	}
	for _, peer := range []string{"old", "later"} {
		if end, _ := believed(peer); end != 0 {
			t.Errorf("the record of %s is believed", peer)
		}
	}
}
