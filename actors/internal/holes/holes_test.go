package holes

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const hour = int64(time.Hour)

func open(t *testing.T, path string, now int64) *Record {
	r := &Record{Path: path, Log: slog.New(slog.DiscardHandler), Now: func() int64 { return now }}
	r.Open()
	t.Cleanup(r.Close)
	return r
}

func entry(topic string, stamp, receivedAt int64) *messages.Entry {
	return &messages.Entry{Message: &messages.WakuMessage{ContentTopic: topic, Timestamp: stamp}, ReceivedAt: receivedAt}
}

func wantLatest(t *testing.T, r *Record, want int64, topics ...string) {
	t.Helper()
	if got := r.Latest(topics); got != want {
		t.Errorf("%q: got %v, want %v", topics, time.Duration(got), time.Duration(want))
	}
}

func TestATrimTakesLateMessagesEarly(t *testing.T) {
	r := open(t, "", 100*hour)
	r.Epoch()
	r.Saw(hour, 0, false)
	r.Routed(entry("late", 5*hour, 90*hour), true)
	r.Routed(entry("punctual", 91*hour, 91*hour), true)
	wantLatest(t, r, 0)
	r.Saw(4*hour, 0, true)
	wantLatest(t, r, 4*hour+lateness)
	r.Saw(6*hour, 0, false) // another node's trim
	wantLatest(t, r, 90*hour, "late")
	wantLatest(t, r, 90*hour)
	wantLatest(t, r, 6*hour+lateness, "punctual")
	r.Saw(0, 0, true)
	wantLatest(t, r, 100*hour, "punctual")
}

// A stream may look between a trim and retention's word of it, when history's oldest message is the same as before.
func TestALookNoticesATrimThatIsYetToBeReported(t *testing.T) {
	r := open(t, "", 100*hour)
	r.Epoch()
	r.Routed(entry("first", 80*hour, 80*hour), true)
	r.Saw(81*hour, 82*hour, false)
	wantLatest(t, r, 80*hour, "first")

	r.Routed(entry("late", 5*hour, 90*hour), true)
	r.Saw(81*hour, 89*hour, false) // it may still be on its way in
	wantLatest(t, r, 0, "late")
	r.Saw(81*hour, 90*hour, false)
	wantLatest(t, r, 90*hour, "late")
}

func TestTheEpochLastsOnlyWithASoundFile(t *testing.T) {
	fixture, err := os.ReadFile("testdata/holes-1")
	if err != nil {
		t.Fatal(err)
	}
	reopen := func(data []byte, now int64) *Record {
		path := filepath.Join(t.TempDir(), "holes")
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return open(t, path, now)
	}
	const epoch = 77
	r := reopen(fixture, 101*hour)
	wantLatest(t, r, 90*hour, "lost")
	wantLatest(t, r, 0, "other")
	r.Saw(3*hour, 0, false)
	wantLatest(t, r, 91*hour, "late")
	if r.Epoch() != epoch {
		t.Errorf("the epoch is %d", r.Epoch())
	}
	r.SetBack()
	flipped := append([]byte{}, fixture...)
	flipped[len(flipped)/2] ^= 1
	for name, r := range map[string]*Record{
		"set back": r, "behind": reopen(fixture, 99*hour), "cut": reopen(fixture[:100], 101*hour), "flipped": reopen(flipped, 101*hour),
	} {
		if r.Epoch() == epoch {
			t.Errorf("%s: the epoch has lasted", name)
		}
	}
}

func TestARecordThatCannotBeSavedWarns(t *testing.T) {
	r := open(t, filepath.Join(t.TempDir(), "absent", "holes"), hour)
	if len(r.Warnings()) != 0 {
		t.Error("it was saved before any stream had opened")
	}
	if r.Epoch(); len(r.Warnings()) != 1 {
		t.Errorf("the warnings are %v", r.Warnings())
	}
}
