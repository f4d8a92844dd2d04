package pebble_test

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
)

// outages notes what a loss of power would leave, just before changes to a disk.
type outages struct {
	mu           sync.Mutex
	random       *rand.Rand
	acknowledged []*messages.Entry
	noted        []outage
}

type outage struct {
	disk         *vfs.MemFS
	acknowledged []*messages.Entry
}

// watch notes an outage before each change that chosen picks. Some keep a share
// of what was not synced, as real disks do.
func (o *outages) watch(disk *vfs.MemFS, chosen func(errorfs.Op) bool) vfs.FS {
	return intercept(disk, func(op errorfs.Op) error {
		o.mu.Lock()
		defer o.mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && chosen(op) {
			kept := vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * o.random.IntN(3), RNG: o.random}
			o.noted = append(o.noted, outage{disk.CrashClone(kept), o.acknowledged})
		}
		return nil
	})
}

func (o *outages) acknowledge(entries []*messages.Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.acknowledged = slices.Concat(o.acknowledged, entries)
}

func TestPowerLossKeepsAcknowledgedEntries(t *testing.T) {
	t.Parallel()
	o := &outages{random: rand.New(rand.NewPCG(1, 1))}
	disk := vfs.NewCrashableMem()
	for life := range 3 { // each starts from the wreck of the one before
		backend := open(t, memDir, small(o.watch(disk, func(errorfs.Op) bool { return o.random.IntN(60) == 0 }), 2))
		for round := range 12 {
			entries := chat(1000+life*120+round*5, 5, 8<<10)
			storetest.Append(t, backend, slices.Concat(entries, chat(round, 3, 8<<10)))
			o.acknowledge(entries)
			if _, err := backend.Trim(t.Context(), store.Retention{Age: time.Second}, at(2000)); err != nil {
				t.Fatal(err)
			}
		}
		disk = disk.CrashClone(vfs.CrashCloneCfg{})
		closeBackend(t, backend)

		if len(o.noted) == 0 {
			t.Fatal("no outage was simulated")
		}
		for _, outage := range o.noted {
			backend := open(t, memDir, small(outage.disk, 2))
			checkSurvivors(t, backend, outage.acknowledged)
			closeBackend(t, backend)
		}
		o.noted = nil
	}
	checkSurvivors(t, open(t, memDir, small(disk, 2)), o.acknowledged)
}

func TestPowerLossDuringCreationOrRecovery(t *testing.T) {
	t.Parallel()
	o := &outages{random: rand.New(rand.NewPCG(2, 2))}
	disk := o.watch(vfs.NewCrashableMem(), func(errorfs.Op) bool { return true })
	first, before := open(t, memDir, small(disk, 2)), chat(10, 10, 10)
	storetest.Append(t, first, before)
	o.acknowledge(before)
	closeBackend(t, first)
	closeBackend(t, open(t, memDir, small(disk, 2)))
	if len(o.noted) < 20 {
		t.Fatalf("only %d outages were simulated", len(o.noted))
	}
	entries := chat(0, 10, 10)
	for _, outage := range o.noted {
		options := small(outage.disk, 4)
		options.Shards = 0
		backend := open(t, memDir, options)
		storetest.Append(t, backend, entries)
		wreck := outage.disk.CrashClone(vfs.CrashCloneCfg{})
		closeBackend(t, backend)

		options.FS = wreck
		backend = open(t, memDir, options)
		checkSurvivors(t, backend, slices.Concat(entries, outage.acknowledged))
		closeBackend(t, backend)
	}
}
