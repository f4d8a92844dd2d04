package loadtest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/messages"
)

func TestFlagsThatMakeNoSense(t *testing.T) {
	for flags, cause := range map[string]string{
		"--peers 0":                               "nothing to measure",
		"--peers 2M":                              "--peers must be from 0 to 1,000,000, not 2000000",
		"--duration 0":                            "more than zero",
		"--rate 0":                                "--rate must be from 0.001",
		"--rate NaN":                              "--rate must be",
		"--queries=-1":                            "--queries must be",
		"--burst 0":                               "--burst must be from 1 to 1,024",
		"--topics 0":                              "--topics must be",
		"--publishers 0":                          "--publishers must be",
		"--payload 19":                            "from 20 to 2,097,024",
		"--payload 2MiB":                          "from 20 to 2,097,024",
		"--peers 10 --churning 6 --stalled 5":     "more than the 10 of --peers",
		"--scenario history --readers 0":          "--readers must be",
		"--scenario history --page-size 101":      "--page-size must be from 1 to 100",
		"--scenario history --preload 19":         "--preload must be from 20",
		"--scenario history --history-age 1s":     "at least 5s",
		"--scenario faults --churning 1":          "give --restart-every 0",
		"--node /tcp/1 --restart-every 1m":        "never restarts the one that --node names",
		"--pid 1":                                 "none is named",
		"--node a --node b --pid 1":               "there are 2 of --node and 1 of --pid",
		"--node a --metrics b --metrics c":        "there are 1 of --node and 2 of --metrics",
		"--node a --node= --node b":               "address 2 of --node is empty",
		"--node a,b,c --publishers 2":             "--publishers is 2, which is less than one for each of the 3 nodes",
		"--node /tcp/1,/tcp/2/ws --transport tcp": "is for tcp and ws",
		strings.Repeat("--node a ", 33):           "nodes must be from 1 to 32",
		"churn":                                   "a scenario with --scenario",
		"--node /tcp/1 -- --store off":            "--node names one that is running",
		"--node /tcp/1/tls/ws --transport tcp":    "is for ws",
	} {
		_, err := parse(t, flags).plan()
		wantError(t, err, cause)
	}
}

func TestTheAdviceOnDescriptorsIsTheLeastThatWorks(t *testing.T) {
	for flags, want := range map[string]struct{ need, fit int }{
		"--peers 400":                {1664, 48},
		"--peers 10k":                {15_146, 48},
		"--peers 400 --node a":       {480, 176},
		"--scenario churn":           {3413, 40},
		"--scenario faults --node a": {2080, 88},
	} {
		p, err := parse(t, flags).plan()
		must(t, err)
		wantError(t, p.checkDescriptors(256), fmt.Sprintf("the limit is 256: raise it with `ulimit -n %d`", want.need))
		wantError(t, p.checkDescriptors(256), fmt.Sprint("or lower --peers to ", want.fit))
		wantError(t, p.checkDescriptors(want.need-1), "ulimit")
		must(t, p.checkDescriptors(want.need))
		must(t, p.withPeers(want.fit).checkDescriptors(256))
	}
	p, err := parse(t, "--peers 816 --node a,b").plan()
	must(t, err)
	wantError(t, p.checkDescriptors(256), "a wakurouter node needs 1664 for its part")
}

func TestTheLargestPayloadMakesAValidMessage(t *testing.T) {
	message := newTopic("12345678", "history").message(0, 0, maxPayload)
	message.Timestamp, message.Ephemeral = time.Now().UnixNano(), true
	must(t, messages.Cluster{MaxMessageSize: messages.LargestMessageSize}.Validate(messages.DefaultPubsubTopic, message))
}

func TestPeersAreSpreadAsAsked(t *testing.T) {
	type seat struct {
		topic int
		role  role
	}
	for flags, want := range map[string]map[seat]int{
		"--scenario mix": {{0, steady}: 880, {0, churning}: 100, {0, stalled}: 20},
		"--scenario stalled --stalled 0 --peers 1k":  {{0, steady}: 1000},
		"--scenario stalled --topics 2":              {{0, steady}: 400, {0, stalled}: 100, {1, steady}: 400, {1, stalled}: 100},
		"--peers 110 --topics 3 --popularity skewed": {{0, steady}: 60, {1, steady}: 30, {2, steady}: 20},
	} {
		p, err := parse(t, flags).plan()
		must(t, err)
		got, roles := map[seat]int{}, p.roleOfEachPeer()
		for peer, topic := range p.topicOfEachPeer() {
			got[seat{topic, roles[peer]}]++
		}
		if !maps.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", flags, got, want)
		}
	}
}

func TestExtraFlagsReplaceTheChildsDefaults(t *testing.T) {
	got := strings.Join(serveArgs(plan{Transport: "ws"}, "dir", []string{"--rate-limit=on", "--http", "127.0.0.1:0"}), " ")
	if want := "serve --listen /ip4/127.0.0.1/tcp/0/ws --data-dir dir --rate-limit=on --http 127.0.0.1:0"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestTheScheduleDoesNotSlipAndDoesEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &run{plan: plan{Timeout: units.Duration(2 * time.Second)}, tally: newTally(), epoch: time.Now()}
		var dues []float64
		r.keepSchedule(t.Context(), phase{length: 10 * time.Second, timed: true}, 1, 16, func(_ int, due time.Duration) {
			dues = append(dues, due.Seconds())
			time.Sleep(5 * time.Second) // as when too many requests are in flight
		})
		if !slices.Equal(dues, []float64{0, 1, 2}) || r.tally.unsent.Load() != 7*16 || r.tally.lag.summary().Max != 0 {
			t.Errorf("got %v, with %d unsent and a lag of %v", dues, r.tally.unsent.Load(), r.tally.lag.summary())
		}
	})
}

func TestALongRunKeepsFewSamples(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &run{plan: plan{Duration: units.Duration(24 * time.Hour)}, tally: newTally(), epoch: time.Now(), progress: newProgress(&strings.Builder{})}
		stop := r.startSampling()
		time.Sleep(24 * time.Hour)
		if samples := stop(); len(samples) != maxSamples {
			t.Errorf("got %d samples", len(samples))
		}
	})
}
