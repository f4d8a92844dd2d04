package fair

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

func from(address netip.Addr, peer string) Sender {
	return SenderOf(&messages.Query{Address: address.AsSlice(), Peer: peer})
}

// ask runs a query that takes the store so long.
func (t *Turns) ask(sender Sender, takes time.Duration) error {
	place, err := t.Join(sender)
	if err != nil {
		return err
	}
	defer place.Leave()
	if err = place.Await(context.Background(), 2*time.Second); err == nil {
		time.Sleep(takes)
	}
	return err
}

// keepAsking has so many askers each repeat ask for a time, and returns a wait for them.
func keepAsking(askers int, lasts time.Duration, ask func(asker, round int) error) (wait func()) {
	var all sync.WaitGroup
	for asker := range askers {
		all.Go(func() {
			for round, began := 0, time.Now(); time.Since(began) < lasts; round++ {
				if ask(asker, round) != nil {
					time.Sleep(time.Second)
				}
			}
		})
	}
	return all.Wait
}

func TestAModestAskerNeverWaitsForAGreedyOne(t *testing.T) {
	onePeer := func(int, int) Sender { return from(nat, "greedy") }
	newIDs := func(asker, round int) Sender { return from(nat, fmt.Sprint(asker, " ", round)) }
	for name, c := range map[string]struct {
		greedy func(asker, round int) Sender
		modest Sender
	}{
		"beside one peer": {onePeer, from(nat, "phone")}, "apart from one peer": {onePeer, from(elsewhere, "phone")},
		"apart from many ids": {newIDs, from(elsewhere, "phone")}, "the embedding program": {newIDs, Sender{}},
	} {
		for _, takes := range []time.Duration{20 * time.Millisecond, 5 * time.Second} {
			synctest.Test(t, func(t *testing.T) {
				turns := NewTurns(256, 4, nil)
				defer keepAsking(400, 8*time.Second, func(asker, round int) error { return turns.ask(c.greedy(asker, round), takes) })()
				for range 80 {
					time.Sleep(99 * time.Millisecond)
					began := time.Now()
					if err := turns.ask(c.modest, time.Millisecond); err != nil || time.Since(began) > time.Millisecond {
						t.Fatalf("%s, whose queries take %v: %v after %v", name, takes, err, time.Since(began))
					}
				}
			})
		}
	}
}

func TestAddressesGetEqualTimeAndTheirPeersShareIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns(256, 4, nil)
		senders := []Sender{from(elsewhere, "alone"), from(nat, "slow"), from(nat, "quick")}
		takes, used := []time.Duration{20 * time.Millisecond, 50 * time.Millisecond, 10 * time.Millisecond}, make([]float64, 3)
		var mu sync.Mutex
		keepAsking(60, 30*time.Second, func(asker, _ int) error {
			err := turns.ask(senders[asker%3], takes[asker%3])
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				used[asker%3] += takes[asker%3].Seconds()
			}
			return err
		})()
		for i, want := range []float64{0.5, 0.25, 0.25} {
			if part := used[i] / (used[0] + used[1] + used[2]); part < 0.85*want || part > 1.15*want {
				t.Errorf("%s had %.2f of the store's time", senders[i].peer, part)
			}
		}
	})
}

func TestABusyNATIsNotFailedByAFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns(256, 4, nil)
		var phones sync.WaitGroup
		defer phones.Wait()
		// 2,000 phones ask every 4 s, and keep one turn busy. The flood begins when they have long done so.
		for i := range 6000 {
			if time.Sleep(2 * time.Millisecond); i == 4000 {
				defer keepAsking(400, 4*time.Second, func(int, int) error { return turns.ask(from(elsewhere, "greedy"), 100*time.Millisecond) })()
			}
			phones.Go(func() {
				if err := turns.ask(from(nat, fmt.Sprint(i%2000)), 2*time.Millisecond); err != nil {
					t.Errorf("query %d: %v", i, err)
				}
			})
		}
	})
}

func TestPlacesAndTurnsStayBoundedAndAllComeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const places, turnsAtOnce = 8, 2
		turns := NewTurns(places, turnsAtOnce, nil)
		keepAsking(50, time.Minute, func(asker, round int) error {
			random := rand.New(rand.NewPCG(uint64(asker), uint64(round)))
			pause := func() time.Duration { return time.Duration(1+random.IntN(300)) * time.Millisecond }
			place, err := turns.Join(from(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(6))}), fmt.Sprint(random.IntN(3))))
			if err != nil {
				return err
			}
			defer place.Leave()
			defer place.Leave()
			if time.Sleep(pause()); random.IntN(5) > 0 && place.Await(t.Context(), pause()) == nil { // a hook may delay or refuse it
				time.Sleep(pause())
			}
			turns.mu.Lock()
			defer turns.mu.Unlock()
			if len(turns.line)+turns.running > places || turns.ousted > places || turns.running > turnsAtOnce+SpareTurns {
				t.Errorf("%d in line, %d running and %d ousted", len(turns.line), turns.running, turns.ousted)
			}
			return nil
		})()
		if held := len(turns.line) + turns.running + turns.ousted + len(turns.addresses) + len(turns.peers); held != 0 {
			t.Errorf("%d are still held", held)
		}
	})
}

func TestAnAddressWhoseQueriesSitInAHookLeavesOthersAPlace(t *testing.T) {
	turns := NewTurns(256, 4, nil)
	for id := range 5 { // each new one ousts some of its neighbours
		for range 256 {
			_, _ = turns.Join(from(nat, fmt.Sprint(id))) // most are refused, and none leaves
		}
	}
	if _, err := turns.Join(from(elsewhere, "phone")); err != nil {
		t.Error(err)
	}
}
