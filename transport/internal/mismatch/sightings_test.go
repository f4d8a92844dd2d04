package mismatch

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

var foreign = Mismatch{Text: "is elsewhere"}

func wantWarnings(t *testing.T, s *Sightings, connected int, want ...string) {
	t.Helper()
	var got []string
	for _, warning := range s.Warnings(connected) {
		got = append(got, warning.GetText())
	}
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
		t.Errorf("among %d peers got %q, want %q", connected, got, want)
	}
}

func TestAFewStrangersOnABusyNodeAreNoWarning(t *testing.T) {
	s := NewSightings(slog.New(slog.DiscardHandler))
	s.Note(Sighting{Mismatch: Mismatch{Text: "may mean it", Likely: true}, Peer: "unsure", Named: true, Connection: t.Context()})
	for _, peer := range []string{"a", "b", "b"} {
		s.Note(Sighting{Mismatch: foreign, Peer: peer, Connection: t.Context()})
	}
	wantWarnings(t, s, 20, "each of 2 recent peers is elsewhere")
	wantWarnings(t, s, 30)
	s.Note(Sighting{Mismatch: Mismatch{Text: "is named"}, Peer: "c", Named: true, Connection: t.Context()})
	wantWarnings(t, s, 50_000, "a peer is named")
	s.Note(Sighting{Peer: "c"})
	wantWarnings(t, s, 50_000)
}

func TestAMismatchOutlastsItsConnectionByTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewSightings(slog.New(slog.DiscardHandler))
		connection, hangUp := context.WithCancel(t.Context())
		s.Note(Sighting{Mismatch: foreign, Peer: "a", Connection: connection})
		time.Sleep(time.Hour)
		wantWarnings(t, s, 1, "a peer is elsewhere")
		hangUp()
		time.Sleep(rememberFor)
		wantWarnings(t, s, 0, "a peer is elsewhere")
		time.Sleep(time.Second)
		wantWarnings(t, s, 0)
	})
}

func TestPassingStrangersDoNotPushOutANamedPeer(t *testing.T) {
	s := NewSightings(slog.New(slog.DiscardHandler))
	s.Note(Sighting{Mismatch: foreign, Peer: "named", Named: true, Connection: t.Context()})
	for i := range 2 * maxSightings {
		s.Note(Sighting{Mismatch: Mismatch{Text: "may mean it", Likely: true}, Peer: fmt.Sprint(i), Connection: t.Context()})
	}
	wantWarnings(t, s, 1000, "a peer is elsewhere")
}

func TestACrowdFillsNeitherTheLogNorThePage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		s := NewSightings(slog.New(slog.NewTextHandler(&log, nil)))
		for i := range 1000 {
			s.Note(Sighting{Mismatch: Mismatch{Text: fmt.Sprint("is on ", i)}, Peer: fmt.Sprint(i), Connection: t.Context()})
		}
		if lines, warnings := strings.Count(log.String(), "\n"), len(s.Warnings(0)); lines != logBurst || warnings != maxWarnings {
			t.Errorf("%d lines and %d warnings", lines, warnings)
		}
	})
}
