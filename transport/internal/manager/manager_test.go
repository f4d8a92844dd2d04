package manager

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

const soon = 5 * time.Second

var stranger = book.Source{Kind: book.PeerExchange, Name: "stranger"}

func TestEachShardKeepsEnoughPeers(t *testing.T) {
	inWorld(t, func(w *world) {
		common, rare, foreign := w.addMany(40, 0), w.addMany(6, 1), w.addMany(5, 7)
		w.named = []peer.ID{rare[0].record.ID()}
		w.start(Config{})
		w.wait(soon)
		w.wantConnected(4, common...)
		w.wantConnected(4, rare[1:]...)
		w.wantConnected(0, append(foreign, rare[0])...)
		if w.IsShort() {
			t.Error("it still looks for peers")
		}

		for _, n := range append(w.connected(common...), w.connected(rare...)[:2]...) {
			w.kill(n)
		}
		w.wait(soon)
		w.wantConnected(4, common...)
		w.wantConnected(3, rare...)
		if !w.IsShort() || w.endings(left) != 6 {
			t.Errorf("short: %v, with %d counted as gone", w.IsShort(), w.endings(left))
		}
	})
}

func TestWarnsWhileAShardLacksPeers(t *testing.T) {
	inWorld(t, func(w *world) {
		w.addMany(3, 0)
		w.start(Config{})
		w.wait(soon)
		w.wantWarnings()
		w.wait(warnAfter)
		w.wantWarnings("no_shard_peers", "few_shard_peers")
		w.addMany(4, 0, 1)
		w.wait(soon)
		w.wantWarnings()
	})
}

func TestPeersAreInVariedNetworks(t *testing.T) {
	inWorld(t, func(w *world) {
		var crowd []*node
		for i := range 8 {
			ip := fmt.Sprint("192.0.2.", i+1)
			crowd = append(crowd, w.add(ip, 0), w.addAs(stranger, fmt.Sprintf("/dns4/n%d.example", i), ip, 0))
		}
		w.start(Config{})
		w.wait(time.Minute)
		w.wantConnected(maxPerNetwork, crowd...)
		others := []*node{w.add("198.51.100.1", 0), w.add("203.0.113.1", 0)}
		w.wait(soon)
		w.wantConnected(2, others...)
	})
}

func TestNoSourceChoosesAllPeers(t *testing.T) {
	inWorld(t, func(w *world) {
		var told []*node
		for i := range 20 {
			ip := fmt.Sprint("10.1.0.", i+1)
			told = append(told, w.addAs(book.Source{Kind: book.PeerExchange, Reach: book.Private}, "/ip4/"+ip, ip, 0, 1))
		}
		w.start(Config{})
		w.wait(soon)
		others := w.addMany(10, 0, 1)
		w.wait(time.Minute)
		w.wantConnected(4, told...)
		w.wantConnected(2, others...)
	})
}

func TestANameLeadsOnlyWhereItsSourceIs(t *testing.T) {
	inWorld(t, func(w *world) {
		var traps []*node
		for _, ip := range []string{"127.0.0.1", "::ffff:10.0.0.1", "169.254.1.1", "100.64.0.1", "0.0.0.0", "224.0.0.1"} {
			traps = append(traps, w.addAs(stranger, "/dns4/trap.example", ip, 0))
		}
		entry := w.addAs(stranger, "/dns4/entry.example", "127.0.0.1", 0)
		w.start(Config{EntryNodes: []peer.AddrInfo{entry.record.AddrInfo()}})
		w.wait(time.Minute)
		w.wantConnected(1, entry)
		if slices.ContainsFunc(traps, func(n *node) bool { return w.dialsOf(n) > 0 }) || w.endings(outOfReach) < len(traps) {
			t.Errorf("%d were refused", w.endings(outOfReach))
		}
	})
}

func TestBacksOff(t *testing.T) {
	inWorld(t, func(w *world) {
		good, dead, foreign := w.addMany(1, 0)[0], w.addMany(1, 0)[0], w.addMany(1, 0)[0]
		w.kill(dead)
		foreign.failure = ErrOtherCluster
		w.start(Config{})
		w.wait(50 * time.Minute)
		if dials := w.dialsOf(dead); dials < 10 || dials > 12 || w.dialsOf(foreign) != 1 || w.endings(otherCluster) != 1 {
			t.Fatalf("dialled a dead peer %d times, and one of another cluster %d times", dials, w.dialsOf(foreign))
		}

		w.change(func() { dead.failure = nil })
		w.announce(dead, 2, book.Source{Reach: book.Private}, "/ip4/10.0.0.2")
		w.wait(soon)
		w.wantConnected(1, dead)

		// The node's own network goes down, for long enough to reach the longest wait.
		w.kill(good)
		w.kill(dead)
		w.wait(2 * time.Hour)
		w.change(func() { good.failure = nil })
		w.wait(isolatedWait + soon)
		w.wantConnected(1, good)
	})
}

func TestAPeerThatCutsTheNodeAtOnceIsDialledLessAndLess(t *testing.T) {
	inWorld(t, func(w *world) {
		full := w.addMany(2, 0)[0]
		w.start(Config{})
		for range 200 {
			w.wait(3 * time.Second)
			w.HangUp(full.record.ID())
		}
		if dials := w.dialsOf(full); dials < 2 || dials > 9 {
			t.Errorf("dialled it %d times in ten minutes", dials)
		}
	})
}

func TestReplacesPeersThatAreUselessOrScoredOut(t *testing.T) {
	inWorld(t, func(w *world) {
		first := w.addMany(4, 0, 1)
		mute, cheat, unlucky := first[0], first[1], first[2]
		mute.relays = nil
		w.start(Config{})
		w.wait(soon)
		spares := w.addMany(5, 0, 1)
		w.change(func() { cheat.lowScore, unlucky.lowScore = true, true })
		w.wait(soon)
		w.wantConnected(2, spares...)
		w.wait(uselessAfter)
		w.wantConnected(3, spares...)
		w.change(func() { unlucky.lowScore = false })
		w.wait(scoredOutAfter)
		w.wantConnected(0, mute, cheat)
		if w.endings(useless) != 1 || w.endings(scoredOut) != 1 || w.dialsOf(unlucky) != 1 {
			t.Errorf("%d useless, %d scored out", w.endings(useless), w.endings(scoredOut))
		}
		w.wantConnected(1, unlucky)
	})
}

// A tree of named peers may be read after the manager has dialled one of them.
func TestAPeerThatBecomesNamedIsLeftToItsDialler(t *testing.T) {
	inWorld(t, func(w *world) {
		mate := w.addMany(1, 0)[0]
		w.start(Config{})
		w.wait(soon)
		w.change(func() { w.named, mate.relays = []peer.ID{mate.record.ID()}, nil })
		w.wait(2 * uselessAfter)
		if w.wantConnected(1, mate); w.dialsOf(mate) != 1 || w.endings(named) != 1 {
			t.Errorf("dialled %d times", w.dialsOf(mate))
		}
	})
}

func TestFalseClaimsOfARareShardDoNotFillTheNode(t *testing.T) {
	inWorld(t, func(w *world) {
		liars := w.addMany(30, 0, 1)
		for _, n := range liars {
			n.relays = []uint16{0}
		}
		w.start(Config{})
		w.wait(50 * time.Second)
		w.wantConnected(2*4, liars...)
	})
}

func TestPeersOutliveRestartsOfTheTasks(t *testing.T) {
	inWorld(t, func(w *world) {
		nodes := w.addMany(10, 0, 1)
		w.start(Config{Supervise: func(ctx context.Context, _ string, task func(context.Context)) {
			for ctx.Err() == nil {
				run, stop := context.WithTimeout(ctx, 3*time.Second)
				task(run)
				stop()
			}
		}})
		w.wait(time.Minute)
		dials := 0
		for _, n := range nodes {
			dials += w.dialsOf(n)
		}
		if w.wantConnected(4, nodes...); dials != 4 {
			t.Errorf("%d dials", dials)
		}
	})
}
