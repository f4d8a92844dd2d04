//go:build unix

package fleet

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestEmbeddedStoresOutliveAKilledNode(t *testing.T) {
	t.Parallel()
	members := startFleet(t, 3, []string{"--peer", "--store-peer"}, "--catch-up-interval", "1s")
	killInMidStream(t, members, func() {})
	// What it missed comes by catch-up or from its relay peers' backlogs, whichever is first.
	harness.Eventually(t, "the restarted node to compare its history", func() bool {
		return metric(t, members[1].Served, "wakurouter_catchup_rounds_total") > 0
	})
}

func TestSharedPostgresOutlivesAKilledNodeAndItsOwnCrash(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	members := startFleet(t, 3, []string{"--peer"}, "--store", database.NewDatabase(t))
	killInMidStream(t, members, database.Restart)

	// A walk that takes each page from another node.
	conns := make([]*client.Conn, len(members))
	for _, dialect := range []client.Store{client.StoreV3, client.StoreBeta4} {
		for i, m := range members {
			conns[i] = dial(t, m.TCP, client.Config{Store: dialect})
		}
		walked := newInbox()
		query := &messages.Query{PubsubTopic: pubsubTopic, Forward: true, Limit: 37}
		for i := 0; i == 0 || query.Cursor != nil; i++ {
			page, err := conns[i%len(conns)].Page(t.Context(), query)
			must(t, err)
			for _, entry := range page.Entries {
				walked.add(entry)
			}
			query.Cursor = page.Next
		}
		whole, err := historyOf(t, members[0].TCP)
		must(t, err)
		walked.expectOnce(t, fmt.Sprint("the walk in ", dialect), whole)
	}
}

// killInMidStream kills and restarts the second of three nodes, calls meanwhile,
// and checks what every client saw and what every node holds.
func killInMidStream(t *testing.T, members []*member, meanwhile func()) {
	roaming, fixed := map[string]*inbox{}, map[string]*inbox{}
	for i := range 2 * len(members) {
		in := newInbox()
		must(t, roamer(t, members, i%len(members), in).Subscribe(t.Context(), pubsubTopic, contentTopic))
		roaming[fmt.Sprint("client ", i)] = in
	}
	// These neither drop repeats nor fill gaps, so they show what a node itself pushes.
	listen := func(node int) {
		in := newInbox()
		must(t, dial(t, members[node].TCP, client.Config{OnMessage: in.add}).Subscribe(t.Context(), pubsubTopic, contentTopic))
		fixed[fmt.Sprint("the bare connection to node ", node)] = in
	}
	listen(0)
	listen(2)

	traffic := startStream(t, members)
	traffic.awaitMore(t, 150)
	members[1].Kill()
	traffic.awaitMore(t, 150)
	members[1].start(t)
	listen(1)
	traffic.awaitMore(t, 100)
	meanwhile()
	traffic.awaitMore(t, 150)
	traffic.stop()

	acknowledged := traffic.acknowledged.hashes()
	var history []messages.Hash
	harness.Eventually(t, "equal histories that hold every acknowledged message", func() bool {
		for i, m := range members {
			theirs, err := historyOf(t, m.TCP)
			if err != nil || i > 0 && !slices.Equal(theirs, history) {
				return false
			}
			history = theirs
		}
		return !slices.ContainsFunc(acknowledged, func(hash messages.Hash) bool { return !slices.Contains(history, hash) })
	})
	for who, in := range roaming {
		in.expectOnce(t, who, history)
	}
	for who, in := range fixed {
		in.expectOnce(t, who, nil)
	}
	t.Logf("%d messages acknowledged, %d stored", len(acknowledged), len(history))
}

func TestABurstReachesEveryNodesSubscribersOnce(t *testing.T) {
	t.Parallel()
	members := startFleet(t, 3, []string{"--peer"}, "--rate-limit", "off")
	var inboxes []*inbox
	for _, m := range members {
		in := newInbox()
		must(t, dial(t, m.TCP, client.Config{OnMessage: in.add}).Subscribe(t.Context(), pubsubTopic, contentTopic))
		inboxes = append(inboxes, in)
	}
	const publishers, each = 60, 50
	sent, failures := newInbox(), make(chan error, publishers)
	for p := range publishers {
		conn := dial(t, members[p%len(members)].TCP, client.Config{})
		go func() {
			var err error
			for n := 0; n < each && err == nil; n++ {
				var entry *messages.Entry
				if entry, err = conn.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: fmt.Append(nil, p, n)}); err == nil {
					sent.add(entry)
				}
			}
			failures <- err
		}()
	}
	for range publishers {
		must(t, harness.Receive(t, failures, "a publisher to finish"))
	}
	for i, in := range inboxes {
		in.expectOnce(t, fmt.Sprint("the subscriber of node ", i), sent.hashes())
		if dropped := metric(t, members[i].Served, "wakurouter_relay_dropped_total"); dropped != 0 {
			t.Errorf("node %d dropped %v relay messages", i, dropped)
		}
	}
}

func TestANodeOutlastsItsDatabase(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(t *testing.T, database *pgtest.Server, url string) (mend func()){
		"down": func(_ *testing.T, database *pgtest.Server, _ string) func() {
			database.Crash()
			return database.Restart
		},
		"frozen": func(_ *testing.T, database *pgtest.Server, _ string) func() {
			database.Freeze()
			return database.Thaw
		},
		"locked": func(t *testing.T, _ *pgtest.Server, url string) func() {
			conn := pgtest.Connect(t, url)
			_, err := conn.Exec(t.Context(), "BEGIN; LOCK wakurouter.entries")
			must(t, err)
			return func() { must(t, conn.Close(t.Context())) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			database := pgtest.Start(t)
			url := database.NewDatabase(t)
			outlast(t, harness.Serve(t, "--store", url), func() func() { return fault(t, database, url) })
		})
	}
}

func outlast(t *testing.T, node *harness.Served, breakDatabase func() (mend func())) {
	pushed := newInbox()
	conn := dial(t, node.TCP, client.Config{OnMessage: pushed.add})
	must(t, conn.Subscribe(t.Context(), pubsubTopic, contentTopic))
	before, err := conn.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("before")})
	must(t, err)

	mend, broken := breakDatabase(), time.Now()
	harness.Eventually(t, "health to turn red", func() bool { return !isHealthy(t, node) })
	red := time.Now()
	during := &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("during"), Timestamp: before.Message.Timestamp + 1}
	_, publishErr := conn.Publish(t.Context(), pubsubTopic, during)
	_, queryErr := conn.Page(t.Context(), &messages.Query{})
	t.Logf("red after %v, and both refused within %v", red.Sub(broken), time.Since(red))
	for _, err := range []error{publishErr, queryErr} {
		if err == nil || !strings.Contains(err.Error(), "503") || messages.AsFailure(err).Code != messages.Code_CODE_UNAVAILABLE {
			t.Fatalf("without the database, a request gave %v", err)
		}
	}
	want := []messages.Hash{messages.Hash(before.Hash), messages.HashOf(pubsubTopic, during)}
	pushed.expectOnce(t, "the subscriber", want)

	mend()
	harness.Eventually(t, "health to turn green", func() bool { return isHealthy(t, node) })
	harness.Eventually(t, "the publish to succeed", func() bool {
		_, err := conn.Publish(t.Context(), pubsubTopic, during)
		return err == nil
	})
	if history, err := historyOf(t, node.TCP); !slices.Equal(history, want) {
		t.Fatalf("history is %x, want %x: %v", history, want, err)
	}
	pushed.expectOnce(t, "the subscriber", want)

	breakDatabase()
	if code := node.Terminate(t); code != 0 || strings.Contains(node.Stderr(), pgtest.Password) {
		t.Fatalf("without the database, the node stopped with %d:\n%s", code, node.Stderr())
	}
}

func TestAWrongDatabaseIsOneLineAtStart(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	newer := database.NewDatabase(t)
	pgtest.Exec(t, newer, "CREATE SCHEMA wakurouter; CREATE TABLE wakurouter.schema_version AS SELECT 99 AS version")
	for url, want := range map[string]string{
		strings.Replace(newer, "@", "-not@", 1): "password authentication failed",
		strings.Replace(newer, "@", "/x@", 1):   "percent-encoded",
		database.URL("nowhere"):                 `database "nowhere" does not exist`,
		newer:                                   "version 99",
	} {
		run := harness.Run(t, "serve", "--store", url, "--listen", "/ip4/127.0.0.1/tcp/0", "--http", "off")
		code, said := run.Wait(t), strings.TrimSpace(run.Stderr())
		if code == 0 || !strings.Contains(said, want) || strings.Contains(said, "\n") || strings.Contains(said, pgtest.Password) {
			t.Errorf("want one line with %q, got exit %d and %q", want, code, said)
		}
	}
}
