package storetest

import (
	"bytes"
	"slices"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// usageIsAboutRight allows an estimate, but not one that would mislead a quota or an operator.
func usageIsAboutRight(t *testing.T, a *archive) {
	const count, size = 200, 8 << 10
	if usage := Usage(t, a); usage.Messages != 0 {
		t.Fatalf("an empty archive reports %d messages", usage.Messages)
	}
	g := NewGenerator(30)
	var entries []*messages.Entry
	for _, entry := range g.Entries(count) {
		m := &messages.WakuMessage{Payload: g.Bytes(size), ContentTopic: entry.GetMessage().GetContentTopic(), Timestamp: Epoch}
		entries = append(entries, messages.NewEntry(messages.DefaultPubsubTopic, m, Epoch))
	}
	Append(t, a, entries)
	a.reopen(t)
	if usage := Usage(t, a); usage.Messages < count/2 || usage.Messages > 2*count || usage.Bytes < count*size/2 {
		t.Fatalf("%d messages of %d bytes each are reported as %+v", count, size, usage)
	}
}

func notesAreKept(t *testing.T, a *archive) {
	if _, keepsNotes := a.Backend.(store.Notebook); !keepsNotes {
		t.Skip("the backend is not a store.Notebook")
	}
	expect := func(name string, want []byte) {
		t.Helper()
		got, err := a.Backend.(store.Notebook).Note(t.Context(), name)
		if err != nil || !bytes.Equal(got, want) || (got == nil) != (want == nil) {
			t.Fatalf("note %q is %#v, want %#v: %v", name, got, want, err)
		}
	}
	expect("bounds", nil)
	for _, value := range [][]byte{[]byte("the first and longest"), {}, {0, 255, '\''}} {
		if err := a.Backend.(store.Notebook).SetNote(t.Context(), "bounds", slices.Clone(value)); err != nil {
			t.Fatalf("set a note: %v", err)
		}
		expect("bounds", value)
		a.reopen(t)
		expect("bounds", value)
	}
	expect("other", nil)
}
