package validate

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func senderAt(address byte, peer string) Sender {
	return Sender{Address: netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 0, 2, address}), 32), Peer: peer}
}

// ledger notes what becomes of jobs that take a millisecond of virtual time each.
type ledger struct {
	mu              sync.Mutex
	ran, turnedAway []string
}

func (l *ledger) job(sender Sender, name string, bytes int) Job {
	note := func(in *[]string) {
		l.mu.Lock()
		defer l.mu.Unlock()
		*in = append(*in, name)
	}
	return Job{
		Sender: sender, Bytes: bytes,
		Work:     func() { time.Sleep(time.Millisecond); note(&l.ran) },
		TurnAway: func() { note(&l.turnedAway) },
	}
}

func TestAFloodUnderManyPeerIDsDelaysAnotherAddressByOneJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, l := newPool(1, 1000, 1<<20), &ledger{}
		for i := range 500 {
			p.submit(l.job(senderAt(1, fmt.Sprint(i%100)), "flood", 1))
		}
		p.submit(l.job(senderAt(2, "phone"), "other address", 1))
		p.submit(l.job(senderAt(1, "neighbour"), "same address", 1))
		p.running.Wait()
		other, same := slices.Index(l.ran, "other address"), slices.Index(l.ran, "same address")
		if len(l.ran) != 502 || other > 2 || same > 102 {
			t.Errorf("of %d jobs, another address's came at %d, and a neighbour's at %d", len(l.ran), other, same)
		}
	})
}

func TestInAFullPoolTheHeaviestSenderGivesWay(t *testing.T) {
	for name, bytes := range map[string]int{"by count": 1, "by bytes": 200} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, l := newPool(1, 10, 1000), &ledger{}
				for range 50 {
					p.submit(l.job(senderAt(1, "flooder"), "flood", bytes))
				}
				p.submit(l.job(senderAt(1, "neighbour"), "modest", bytes))
				p.submit(l.job(senderAt(2, "phone"), "modest", bytes))
				relayPeer := Sender{Address: senderAt(1, "").Address, Peer: "flooder", Relays: true}
				p.submit(l.job(relayPeer, "modest", 0))
				p.running.Wait()
				if slices.Contains(l.turnedAway, "modest") || len(l.ran) > min(10, 1000/bytes)+2 || len(l.ran)+len(l.turnedAway) != 53 {
					t.Errorf("ran %q, and turned away %q", l.ran, l.turnedAway)
				}
			})
		})
	}
}

func TestARelayPeersJobsThatAreNoLongerNeededDoNotPileUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, l := newPool(1, 10, 1000), &ledger{}
		p.submit(l.job(senderAt(1, "first"), "first", 1))
		synctest.Wait()
		for i := range 100 {
			p.submit(l.job(Sender{Peer: "relay", Relays: true}, fmt.Sprint(i), 0))
		}
		waiting := p.waiting()
		if p.running.Wait(); waiting != 1 || !slices.Equal(l.ran, []string{"first", "99"}) {
			t.Errorf("%d waited, and %q ran", waiting, l.ran)
		}
	})
}

func TestAClosedPoolAnswersAllAndRunsNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, l := newPool(1, 10, 1000), &ledger{}
		for _, name := range []string{"running", "waiting"} {
			p.submit(l.job(senderAt(1, "a"), name, 1))
		}
		synctest.Wait()
		p.close()
		p.submit(l.job(senderAt(1, "a"), "late", 1))
		if !slices.Equal(l.ran, []string{"running"}) || !slices.Equal(l.turnedAway, []string{"waiting", "late"}) {
			t.Errorf("ran %q, and turned away %q", l.ran, l.turnedAway)
		}
	})
}

func TestThePoolKeepsItsBoundsAndEachSendersOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			const maxJobs, maxBytes = 8, 100
			workers := rapid.IntRange(1, 3).Draw(t, "workers")
			p, l, count := newPool(workers, maxJobs, maxBytes), &ledger{}, rapid.IntRange(1, 80).Draw(t, "jobs")
			var running, overrun atomic.Int64
			for i := range count {
				sender := senderAt(rapid.ByteRange(1, 3).Draw(t, "address"), rapid.SampledFrom([]string{"a", "b"}).Draw(t, "peer"))
				job := l.job(sender, fmt.Sprintf("%v %03d", sender, i), rapid.IntRange(1, 60).Draw(t, "bytes"))
				work := job.Work
				job.Work = func() {
					if running.Add(1) > int64(workers) {
						overrun.Add(1)
					}
					work()
					running.Add(-1)
				}
				p.submit(job)
				synctest.Wait()
				p.mu.Lock()
				if p.load.jobs > maxJobs || p.load.bytes > maxBytes {
					t.Errorf("%+v waits", p.load)
				}
				p.mu.Unlock()
				time.Sleep(time.Duration(rapid.IntRange(0, 600).Draw(t, "pause")) * time.Microsecond)
			}
			p.running.Wait()
			last := map[string]string{}
			for _, name := range l.ran {
				sender := name[:strings.LastIndex(name, " ")]
				if name < last[sender] {
					t.Errorf("%s ran after %s", name, last[sender])
				}
				last[sender] = name
			}
			if left := len(p.lanes) + len(p.addresses) + p.queued + p.load.bytes; left != 0 || overrun.Load() > 0 || len(l.ran)+len(l.turnedAway) != count {
				t.Errorf("of %d jobs %d ran, %d beside too many, and %d were turned away; %d is left", count, len(l.ran), overrun.Load(), len(l.turnedAway), left)
			}
		})
	})
}
