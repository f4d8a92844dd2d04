//go:build unix

package postgres

import (
	"testing"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func TestNotesAreSharedAndDurable(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_commit=off", "wal_writer_delay=10s")
	url := server.NewDatabase(t)
	var writer, reader store.Notebook = open(t, url), open(t, url)
	expect := func(name string, want []byte) {
		t.Helper()
		if got, err := reader.Note(t.Context(), name); err != nil || string(got) != string(want) || (got == nil) != (want == nil) {
			t.Fatalf("note %q is %#v, want %#v: %v", name, got, want, err)
		}
	}
	expect("bounds", nil)
	for _, value := range [][]byte{[]byte("first"), {}, {0, 255, '\''}} {
		if err := writer.SetNote(t.Context(), "bounds", value); err != nil {
			t.Fatal(err)
		}
		expect("bounds", value)
	}
	server.Restart()
	expect("bounds", []byte{0, 255, '\''})
	expect("other", nil)
}
