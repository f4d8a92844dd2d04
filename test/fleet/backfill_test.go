//go:build unix

package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport/client"
)

type outcome struct{ Copied, Present, Skipped int }

func backfill(t testing.TB, args ...string) (got outcome) {
	t.Helper()
	run := harness.Run(t, append([]string{"backfill", "--json"}, args...)...)
	if code := run.Wait(t); code != 0 || strings.Contains(run.Stdout(), pgtest.Password) {
		t.Fatalf("backfill exited with %d: %s%s", code, run.Stdout(), run.Stderr())
	}
	must(t, json.Unmarshal([]byte(run.Stdout()), &got))
	return got
}

func expect(t testing.TB, got, want outcome) {
	t.Helper()
	if got != want {
		t.Fatalf("backfill gave %+v, want %+v", got, want)
	}
}

func TestBackfillIntoTheEmbeddedStore(t *testing.T) {
	t.Parallel()
	source, dir := harness.Embed(t, supervisor.Config{}), t.TempDir()
	fill(t, source, 300, 72*time.Hour)
	fill(t, source, 250, time.Hour)
	from := source.Addrs()[0]
	expect(t, backfill(t, "--node", from, "--data-dir", dir, "--since", "2d"), outcome{Copied: 250})
	expect(t, backfill(t, "--node", from, "--data-dir", dir), outcome{Copied: 300, Present: 250})

	node := harness.Serve(t, "--data-dir", dir)
	if !slices.Equal(history(t, node.TCP), history(t, from)) {
		t.Fatal("the histories differ")
	}
	for want, args := range map[string][]string{
		"in use by another node: stop it first": {"--node", from, "--data-dir", dir},
		"store is off":                          {"--node", from, "--store", "off"},
		"not a multiaddr":                       {"--node", "nonsense"},
		"is unknown":                            {"--node", from, "--dialect", "v9"},
	} {
		run := harness.Run(t, append([]string{"backfill"}, args...)...)
		if code := run.Wait(t); code == 0 || !strings.Contains(run.Stderr(), want) {
			t.Errorf("%v gave %d and %q, want %q", args, code, run.Stderr(), want)
		}
	}
}

func TestBackfillIntoPostgresBesideARunningNode(t *testing.T) {
	t.Parallel()
	source, url := harness.Embed(t, supervisor.Config{}), pgtest.Start(t).NewDatabase(t)
	fill(t, source, 500, 72*time.Hour)
	settings := filepath.Join(t.TempDir(), "node.toml")
	must(t, os.WriteFile(settings, []byte("store = '"+url+"'\n"), 0o600))
	node := harness.Serve(t, "--config", settings)
	expect(t, backfill(t, "--node", source.Addrs()[1], "--config", settings, "--data-dir", node.DataDir), outcome{Copied: 500})
	if !slices.Equal(history(t, node.TCP), history(t, source.Addrs()[0])) {
		t.Fatal("the histories differ")
	}
}

func TestAKilledBackfillResumes(t *testing.T) {
	t.Parallel()
	const count = 3000
	dir := t.TempDir()
	saved := filepath.Join(dir, "backfill.json")
	var slow atomic.Bool
	pace := time.Tick(100 * time.Millisecond)
	source := harness.Embed(t, supervisor.Config{Hooks: actors.Hooks{Query: func(*messages.Query) error {
		if slow.Load() {
			<-pace
		}
		return nil
	}}})
	fill(t, source, count, time.Hour)
	slow.Store(true)
	args := []string{"--node", source.Addrs()[0], "--data-dir", dir, "--since", "2h", "--pubsub-topic", pubsubTopic, "--pubsub-topic", messages.DefaultPubsubTopic}
	run := harness.Run(t, append([]string{"backfill"}, args...)...)
	harness.Eventually(t, "a checkpoint", func() bool {
		text, _ := os.ReadFile(saved)
		return strings.Contains(string(text), "cursor")
	})
	run.Kill()
	slow.Store(false)

	if second := backfill(t, args...); second.Copied == 0 || second.Copied+second.Present > count-messages.MaxPageSize {
		t.Fatalf("the second run did not resume: %+v", second)
	}
	expect(t, backfill(t, args...), outcome{Present: count})
	if _, err := os.Stat(saved); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the checkpoint is still there: %v", err)
	}
}

func TestACheckpointThatDoesNotFitIsIgnored(t *testing.T) {
	t.Parallel()
	source := harness.Embed(t, supervisor.Config{})
	fill(t, source, 100, 3*time.Hour)
	fill(t, source, 900, time.Hour)
	for name, spoil := range map[string]func(node **supervisor.Node, request *supervisor.Backfill){
		"another archive":  func(node **supervisor.Node, _ *supervisor.Backfill) { *node = harness.Embed(t, supervisor.Config{}) },
		"an earlier start": func(_ **supervisor.Node, request *supervisor.Backfill) { request.Since = time.Time{} },
		"a damaged file": func(_ **supervisor.Node, request *supervisor.Backfill) {
			must(t, os.WriteFile(request.Checkpoint, []byte("{\x00"), 0o600))
		},
		"an expired cursor": func(_ **supervisor.Node, request *supervisor.Backfill) {
			text, err := os.ReadFile(request.Checkpoint)
			must(t, err)
			must(t, os.WriteFile(request.Checkpoint, regexp.MustCompile(`"cursor":"....`).ReplaceAll(text, []byte(`"cursor":"AAAA`)), 0o600))
		},
	} {
		node := harness.Embed(t, supervisor.Config{})
		ctx, interrupt := context.WithCancel(t.Context())
		var fraction float64
		request := supervisor.Backfill{
			From: source.Addrs()[0], Since: time.Now().Add(-2 * time.Hour), Checkpoint: filepath.Join(t.TempDir(), "progress"),
			OnProgress: func(p supervisor.BackfillProgress) {
				if fraction = p.Fraction; p.Copied >= 500 {
					interrupt()
				}
			},
		}
		if _, err := node.Backfill(ctx, request); err == nil || fraction <= 0 || fraction >= 1 {
			t.Fatalf("an interrupted backfill gave %v, at %v of the way", err, fraction)
		}
		spoil(&node, &request)
		want := map[bool]int64{false: 900, true: 1000}[request.Since.IsZero()]
		if p, err := node.Backfill(t.Context(), request); err != nil || p.Copied+p.Present != want || p.Fraction != 1 {
			t.Errorf("with %s, the next run gave %+v, want all %d: %v", name, p, want, err)
		}
		interrupt()
	}
}

func TestBackfillReadsEveryDialect(t *testing.T) {
	t.Parallel()
	source := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{PubsubTopics: []string{pubsubTopic, messages.DefaultPubsubTopic}}})
	fill(t, source, 60, 3*time.Hour)
	fill(t, source, 440, time.Hour)
	want := history(t, source.Addrs()[0])[60:]
	for _, dialect := range []client.Store{client.StoreV3, client.StoreBeta4, client.StoreBeta3, client.StoreBeta2, client.StoreBeta2Old} {
		node := harness.Embed(t, supervisor.Config{})
		p, err := node.Backfill(t.Context(), supervisor.Backfill{
			From: source.Addrs()[0], Since: time.Now().Add(-2 * time.Hour), Client: client.Config{Store: dialect},
		})
		got := history(t, node.Addrs()[0])
		// The oldest dialect has no pubsub topics, so it files all under the default one.
		if err != nil || len(got) != len(want) || dialect != client.StoreBeta2Old && !slices.Equal(got, want) {
			t.Errorf("%s gave %+v and %d messages, want %d: %v", dialect, p, len(got), len(want), err)
		}
	}
}
