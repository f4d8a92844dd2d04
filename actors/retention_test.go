package actors

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

const day = 24 * time.Hour

var (
	byDefault = store.Retention{Age: 30 * day, Bytes: 10e9}
	noneNamed = store.Unnamed{Age: true, Messages: true, Bytes: true}
)

// archiveUnderTest is a backend that outlives the trees on it, and a wall clock that can be set.
type archiveUnderTest struct {
	store.Backend
	t      *testing.T
	shared bool
	offset atomic.Int64
}

func onBothBackends(t *testing.T, tests map[string]func(*testing.T, *archiveUnderTest)) {
	t.Run("embedded", func(t *testing.T) {
		for name, test := range tests {
			t.Run(name, func(t *testing.T) {
				inVirtualTime(t, func(t *testing.T) { test(t, &archiveUnderTest{Backend: memoryStore(t), t: t}) })
			})
		}
	})
	t.Run("postgres", func(t *testing.T) {
		server := pgtest.Start(t)
		for name, test := range tests {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				backend, err := postgres.Open(t.Context(), server.NewDatabase(t), postgres.Options{})
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() { _ = backend.Close() })
				test(t, &archiveUnderTest{Backend: backend, t: t, shared: true})
			})
		}
	})
}

func (a *archiveUnderTest) setClock(offset time.Duration) { a.offset.Store(int64(offset)) }

func (a *archiveUnderTest) start(given store.Retention, unnamed store.Unnamed) *fixture {
	return start(a.t, Config{
		Store: a.Backend, SharedStore: a.shared, Retention: given, UnnamedRetention: unnamed,
		wall: func() time.Time { return time.Now().Add(time.Duration(a.offset.Load())).Round(0) },
	})
}

// fill writes a hundred messages, spread over a span that ended some time ago, as a node did that recorded nothing.
func (a *archiveUnderTest) fill(span, ago time.Duration) {
	var entries []*messages.Entry
	for i := range time.Duration(100) {
		m := message(chat, fmt.Sprint(i))
		m.Timestamp -= int64(ago + span/200 + span/100*i)
		entries = append(entries, messages.NewEntry(shard0, m, m.Timestamp))
	}
	if _, err := a.Shards()[store.ShardOf(chat, len(a.Shards()))].Append(a.t.Context(), entries); err != nil {
		a.t.Fatal(err)
	}
}

func (a *archiveUnderTest) count() (count int) {
	for query := (&messages.Query{Limit: 100}); ; {
		page, err := store.ReadPage(a.t.Context(), a.Backend, query)
		if err != nil {
			a.t.Fatal(err)
		}
		if count, query.Cursor = count+len(page.Entries), page.Next; page.Next == nil {
			return count
		}
	}
}

// wantKept counts the messages once retention has had a whole turn.
func (a *archiveUnderTest) wantKept(f *fixture, want int) {
	a.t.Helper()
	f.awaitTrim()
	if got := a.count(); got != want {
		a.t.Fatalf("the archive has %d messages, want %d", got, want)
	}
}

func (f *fixture) awaitTrim() {
	var ticks atomic.Int64
	f.wiring.supervisor.Intercept(func(kind *supervise.Kind, m proto.Message) {
		if _, isTick := m.(*supervise.Tick); isTick && kind == archive.RetentionKind {
			ticks.Add(1)
		}
	})
	eventually(f.t, "retention to run", func() bool { return ticks.Load() >= 2 })
}

// holdRetention keeps retention from taking a turn, until it is released or the test ends.
func (f *fixture) holdRetention() (release func()) {
	held, release := context.WithCancel(f.t.Context())
	f.wiring.supervisor.Intercept(func(kind *supervise.Kind, _ proto.Message) {
		if kind == archive.RetentionKind {
			<-held.Done()
		}
	})
	return release
}

func (f *fixture) wantStored(payload string) {
	f.t.Helper()
	if published, err := f.tryPublish(message(chat, payload)); err != nil || published.NotStored != "" {
		f.t.Fatalf("%s was not stored: %v, %v", payload, published, err)
	}
}

func (f *fixture) stop() {
	if err := f.Stop(context.Background()); err != nil {
		f.t.Fatal(err)
	}
}

func TestAnArchiveKeepsItsBounds(t *testing.T) {
	onBothBackends(t, map[string]func(*testing.T, *archiveUnderTest){
		"a start that names none adopts them": func(t *testing.T, a *archiveUnderTest) {
			a.start(store.Retention{Age: 1000 * day, Bytes: 10e9}, store.Unnamed{Messages: true, Bytes: true}).stop()
			a.fill(900*day, 0)
			f := a.start(byDefault, noneNamed)
			a.wantKept(f, 100)
			if got, want := f.Retention(), (store.Retention{Age: 1000 * day, Bytes: 10e9}); got != want {
				t.Errorf("the bounds are %v, want %v", got, want)
			}
			f.wantNoWarnings()
		},
		"off is recorded too, and one bound leaves the others": func(_ *testing.T, a *archiveUnderTest) {
			a.start(store.Retention{}, store.Unnamed{}).stop()
			a.fill(900*day, 0)
			a.wantKept(a.start(store.Retention{Age: 30 * day, Messages: 90}, store.Unnamed{Age: true, Bytes: true}), 90)
		},
		"a start that names others applies them at once, and says what went": func(_ *testing.T, a *archiveUnderTest) {
			a.start(store.Retention{Age: 1000 * day}, store.Unnamed{}).stop()
			a.fill(100*day, 0)
			f := a.start(store.Retention{Age: 30 * day}, store.Unnamed{})
			a.wantKept(f, 30)
			f.wantWarning("retention_changed", "deleted 70 messages", "from before")
		},
		"defaults spare an archive that has recorded nothing, and exceeds them": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(900*day, 0)
			a.start(byDefault, noneNamed).stop()
			f := a.start(byDefault, noneNamed)
			a.wantKept(f, 100)
			f.wantWarning("retention_unset", "retention-age and retention-size")
		},
		"and apply to one that does not": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(25*day, 6*day)
			f := a.start(byDefault, noneNamed)
			a.wantKept(f, 96)
			f.wantNoWarnings()
		},
		"a record that is lost stops no named bound, and lets no default in": func(_ *testing.T, a *archiveUnderTest) {
			a.start(store.Retention{Age: 1000 * day}, store.Unnamed{}).stop()
			a.fill(20*day, 0)
			a.Backend = damagedNotes{a.Backend, a.Backend.(store.Notebook)}
			f := a.start(store.Retention{Age: 10 * day, Messages: 90}, store.Unnamed{Age: true})
			a.wantKept(f, 90)
			f.wantWarning("retention_unset", "retention-age")
		},
		"a damaged record counts as none": func(t *testing.T, a *archiveUnderTest) {
			a.fill(900*day, 0)
			if err := a.Backend.(store.Notebook).SetNote(t.Context(), "retention", []byte(`{"age_ns":1,"messages":"`)); err != nil {
				t.Fatal(err)
			}
			a.wantKept(a.start(byDefault, noneNamed), 100)
		},
		"the record's format is read": func(t *testing.T, a *archiveUnderTest) {
			if err := a.Backend.(store.Notebook).SetNote(t.Context(), "retention", []byte(`{"age_ns":86400000000000,"messages":7,"bytes":0}`)); err != nil {
				t.Fatal(err)
			}
			if got, want := a.start(byDefault, noneNamed).Retention(), (store.Retention{Age: day, Messages: 7}); got != want {
				t.Errorf("the bounds are %v, want %v", got, want)
			}
		},
		"running nodes follow the latest record": func(_ *testing.T, a *archiveUnderTest) {
			a.shared = true
			strict := a.start(store.Retention{Age: 30 * day}, store.Unnamed{})
			a.start(store.Retention{Age: 1000 * day}, store.Unnamed{})
			strict.awaitTrim()
			a.fill(900*day, 0)
			a.wantKept(strict, 100)
		},
		"and the one that deletes says so": func(_ *testing.T, a *archiveUnderTest) {
			a.shared = true
			running := a.start(store.Retention{Age: 1000 * day}, store.Unnamed{})
			running.awaitTrim()
			a.fill(100*day, 0)
			a.Backend = withNotes{untrimmable{a.Backend}, a.Backend.(store.Notebook)}
			a.start(store.Retention{Age: 30 * day}, store.Unnamed{})
			running.wantWarning("retention_changed", "deleted 70 messages")
		},
	})
}

type withNotes struct {
	store.Backend
	store.Notebook
}

type damagedNotes withNotes

func (damagedNotes) Note(context.Context, string) ([]byte, error) { return nil, store.ErrDamagedNote }

// overtaken lets something happen just after its first note was read.
type overtaken struct {
	*postgres.Backend
	meanwhile func()
}

func (o overtaken) Note(ctx context.Context, name string) ([]byte, error) {
	defer o.meanwhile()
	return o.Backend.Note(ctx, name)
}

func TestDefaultsDoNotReplaceBoundsThatWereNamedAtTheSameMoment(t *testing.T) {
	t.Parallel()
	backend, err := postgres.Open(t.Context(), pgtest.Start(t).NewDatabase(t), postgres.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = backend.Close() })
	first, second := &archiveUnderTest{Backend: backend, t: t, shared: true}, &archiveUnderTest{t: t, shared: true}
	named := store.Retention{Age: 1000 * day}
	second.Backend = overtaken{backend, sync.OnceFunc(func() { first.start(named, store.Unnamed{}) })}
	f := second.start(byDefault, noneNamed)
	if f.awaitTrim(); f.Retention() != named {
		t.Errorf("the bounds are %v, want %v", f.Retention(), named)
	}
}

func TestAJumpOfTheClockDeletesNothing(t *testing.T) {
	named := store.Retention{Age: 30 * day}
	onBothBackends(t, map[string]func(*testing.T, *archiveUnderTest){
		"in one run": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(20*day, 0)
			f := a.start(named, store.Unnamed{})
			release := f.holdRetention()
			a.setClock(42 * day)
			f.wantStored("at once")
			release()
			f.wantWarning("retention_held", "42 days", "of 101 messages", "set the clock right")
			f.wantStored("meanwhile")
			a.setClock(0)
			f.wantStored("afterwards")
			a.wantKept(f, 103)
			f.wantNoWarnings()
		},
		"since the last run, and over a restart": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(20*day, 0)
			f := a.start(named, store.Unnamed{})
			f.awaitTrim()
			a.setClock(42 * day)
			for i, age := range []time.Duration{30 * day, 45 * day} {
				f.stop()
				f = a.start(store.Retention{Age: age}, store.Unnamed{})
				f.wantWarning("retention_held", "42 days")
				f.wantStored(fmt.Sprint("meanwhile ", i))
			}
			a.setClock(0)
			f.wantStored("afterwards")
			a.wantKept(f, 103)
		},
		"since a run that recorded nothing": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(20*day, 0)
			a.setClock(42 * day)
			f := a.start(byDefault, noneNamed)
			f.wantWarning("retention_held", "42 days")
			a.wantKept(f, 100)
		},
		"and is not blamed for what was due anyway": func(t *testing.T, a *archiveUnderTest) {
			a.fill(40*day, time.Hour)
			a.setClock(-10 * time.Minute)
			a.Backend = withNotes{untrimmable{a.Backend}, a.Backend.(store.Notebook)} // as a partition waits to go whole
			f := a.start(named, store.Unnamed{})
			a.setClock(0)
			if f.awaitTrim(); f.warning("retention_held") != "" {
				t.Error(f.warning("retention_held"))
			}
		},
		"unless it costs under a tenth": func(_ *testing.T, a *archiveUnderTest) {
			a.fill(25*day, 0)
			f := a.start(named, store.Unnamed{})
			f.awaitTrim()
			a.setClock(6 * day)
			a.wantKept(f, 96)
			f.wantNoWarnings()
		},
	})
}

func TestAJumpThatLastsIsBelievedAfterTenMinutes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		a := &archiveUnderTest{Backend: memoryStore(t), t: t}
		a.fill(20*day, 0)
		f := a.start(store.Retention{Age: 30 * day}, store.Unnamed{})
		a.setClock(42 * day)
		pass(9*time.Minute + 50*time.Second)
		a.wantKept(f, 100)
		pass(15 * time.Second)
		a.wantKept(f, 0)
		a.setClock(0)
		f.wantStored("afterwards")
		a.wantKept(f, 1)
	})
}

func TestSubscriptionsEndWhenTheClockIsSetBackAndNewOnesMissNothing(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		a := &archiveUnderTest{t: t}
		config := lasting(t)
		config.Store, config.wall = &listStore{}, func() time.Time { return time.Now().Add(time.Duration(a.offset.Load())).Round(0) }
		f := start(t, config)
		f.phone("early", chat)
		a.setClock(42 * day)
		f.wantStored("in the future")
		pass(6 * time.Second)
		a.setClock(0)
		pass(2 * time.Second)
		f.wantEnded("early", "history_gap")

		f.phone("late", chat).die()
		f.publish(chat, "a", "b")
		pass(5 * time.Second)
		f.kill()
		start(t, config).comeBack("late").want(t, "a", "b")
	})
}

func TestASlowClockStores(t *testing.T) {
	a := &archiveUnderTest{Backend: memoryStore(t), t: t}
	a.setClock(-30 * time.Second)
	a.start(byDefault, noneNamed).wantStored("30 s ahead")
}
