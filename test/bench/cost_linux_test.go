package bench

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

var (
	programs = flag.String("programs", "", "paths of the programs that BenchmarkCost sets against the first, with commas between; empty is this tree's")
	profiles = flag.String("profiles", "", "directory for the programs' CPU and heap profiles, which cost a little themselves")
)

const (
	groupSize = 5
	burstSize = 16
	// span is how long a load is measured, after a warm-up of one step.
	span = 3 * time.Second
)

// figures are one run's, by unit.
type figures map[string]float64

// BenchmarkCost measures whole programs from outside, with history on. An iteration gives each
// of them one fresh run in turn, so that their ratio holds on a machine whose speed drifts.
//
//	go test ./test/bench -run - -bench Cost -benchtime 5x -programs OLD,NEW
func BenchmarkCost(b *testing.B) {
	paths := strings.Split(*programs, ",")
	if *programs == "" {
		paths = []string{harness.Binary(b)}
	}
	for _, load := range []struct {
		name string
		run  func(*crowd) figures
	}{
		{"publish-32", publishes(32)}, {"publish-8", publishes(8)}, {"publish-1", publishes(1)},
		{"groups-streams", smallGroups(streamEach)}, {"groups-kept", smallGroups(keptTCP)}, {"groups-browser", smallGroups(browser)},
		{"join-tcp", joins(keptTCP)}, {"join-ws", joins(keptWS)}, {"join-browser", joins(browser)},
		{"single-streams", broadcasts(streamEach, 1)}, {"single-browser", broadcasts(browser, 1)},
		{"burst-streams", broadcasts(streamEach, burstSize)}, {"burst-tcp", broadcasts(keptTCP, burstSize)},
		{"burst-ws", broadcasts(keptWS, burstSize)}, {"burst-browser", broadcasts(browser, burstSize)},
	} {
		b.Run(load.name, func(b *testing.B) {
			runs := make([][]figures, len(paths))
			for b.Loop() {
				for i, path := range paths {
					c := &crowd{b: b, node: startProgram(b, path, b.TempDir())}
					runs[i] = append(runs[i], load.run(c))
					c.node.stop()
					c.leave()
				}
			}
			b.ReportMetric(0, "ns/op")
			report(b, paths, runs)
		})
	}
}

// report gives each figure's median and range, and those of its ratio to the first program's in the same iteration.
func report(b *testing.B, paths []string, runs [][]figures) {
	spread := func(values []float64) string {
		slices.Sort(values)
		return fmt.Sprintf("%.4g (%.4g to %.4g)", (values[(len(values)-1)/2]+values[len(values)/2])/2, values[0], values[len(values)-1])
	}
	for _, unit := range slices.Sorted(maps.Keys(runs[0][0])) {
		for i, path := range paths {
			var values, ratios []float64
			for round, run := range runs[i] {
				values, ratios = append(values, run[unit]), append(ratios, run[unit]/runs[0][round][unit])
			}
			fmt.Printf("%s\t%s\t%s\t%s\tratio %s\n", b.Name(), unit, filepath.Base(path), spread(values), spread(ratios))
		}
	}
}

// measure repeats a step, which says how many things it has done, for the span.
func (c *crowd) measure(step func() int) (cpuMicroseconds, perSecond float64) {
	step()
	defer c.profile(span)()
	cpuBefore, _ := c.node.usage(c.b)
	done, began := 0, time.Now()
	for time.Since(began) < span {
		done += step()
	}
	cpu, _ := c.node.usage(c.b)
	return float64((cpu - cpuBefore).Microseconds()) / float64(done), float64(done) / time.Since(began).Seconds()
}

// profile starts a CPU profile if those are asked for. What it returns awaits that, and adds one of the heap.
func (c *crowd) profile(length time.Duration) (finish func()) {
	if *profiles == "" {
		return func() {}
	}
	file := filepath.Join(*profiles, filepath.Base(c.b.Name())+"-"+filepath.Base(c.node.command.Path))
	saved := make(chan error)
	go func() { saved <- c.node.saveProfile(fmt.Sprint("profile?seconds=", length.Seconds()), file+".cpu") }()
	return func() {
		check(c.b, <-saved)
		check(c.b, c.node.saveProfile("heap?gc=1", file+".heap"))
	}
}

// publishes stores messages that nobody has subscribed to.
func publishes(inFlight int) func(*crowd) figures {
	return func(c *crowd) figures {
		publish := c.publisher()
		cpu, rate := c.measure(func() int {
			c.inParallel(100*inFlight, inFlight, func(ctx context.Context, i int) error { return publish(ctx, i%500) })
			return 100 * inFlight
		})
		return figures{"cpu-µs/publish": cpu, "publishes/s": rate}
	}
}

// smallGroups has each message go to a few peers, with 32 publishes in flight.
func smallGroups(kind peerKind) func(*crowd) figures {
	return func(c *crowd) figures {
		groups, owed := *peerCount/groupSize, 0
		c.join(kind, groups*groupSize, groups)
		publish := c.publisher()
		cpu, _ := c.measure(func() int {
			c.inParallel(4*groups, 32, func(ctx context.Context, i int) error { return publish(ctx, i%groups) })
			owed += 4 * groups * groupSize
			c.await(owed)
			return 4 * groups * groupSize
		})
		return figures{"cpu-µs/push": cpu}
	}
}

// broadcasts has each message go to every peer, and awaits each burst before the next.
func broadcasts(kind peerKind, burst int) func(*crowd) figures {
	return func(c *crowd) figures {
		c.join(kind, *peerCount, 1)
		publish, owed := c.publisher(), 0
		cpu, _ := c.measure(func() int {
			c.inParallel(burst, burst, func(ctx context.Context, _ int) error { return publish(ctx, 0) })
			owed += burst * *peerCount
			c.await(owed)
			return burst * *peerCount
		})
		return figures{"cpu-µs/push": cpu}
	}
}

// joins measures a peer's connection and first subscribe, and the memory that it then holds.
func joins(kind peerKind) func(*crowd) figures {
	return func(c *crowd) figures {
		c.join(kind, 100, 1) // which pays for all that a node sets up once
		defer c.profile(span)()
		cpuBefore, residentBefore := c.node.usage(c.b)
		c.join(kind, *peerCount, *peerCount/groupSize)
		cpu, resident := c.node.usage(c.b)
		return figures{
			"cpu-µs/join": float64((cpu - cpuBefore).Microseconds()) / float64(*peerCount),
			"KiB/peer":    float64(resident-residentBefore) / 1024 / float64(*peerCount),
		}
	}
}
