//go:build unix

package fleet

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

// badArchive is a store v3 node with bad rows: it passes on the answers of a sound one, with some bytes swapped.
type badArchive struct {
	address string
	source  *supervisor.Node
}

const placeholder, notText = "/fleet/1/text/proto", "/fleet/1/\xff\xfe\xfd\xfc/proto"

// badRows returns a message that is served under a false hash, one whose content topic
// is served as bytes that are not text, and the hashes under which they are listed.
func badRows(at time.Time) (forged, garbled *messages.WakuMessage, hashes []messages.Hash) {
	forged = &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("honest"), Timestamp: at.UnixNano()}
	garbled = &messages.WakuMessage{ContentTopic: notText, Payload: []byte("garbled"), Timestamp: at.UnixNano() + 1}
	hashes = []messages.Hash{messages.HashOf(messages.DefaultPubsubTopic, forged), messages.HashOf(messages.DefaultPubsubTopic, garbled)}
	garbled.ContentTopic = placeholder
	return forged, garbled, hashes
}

func newBadArchive(t *testing.T, at time.Time) badArchive {
	t.Helper()
	const storeV3 = "/vac/waku/store-query/3.0.0"
	_, garbled, hashes := badRows(at)
	stored := messages.HashOf(messages.DefaultPubsubTopic, garbled)
	outward := strings.NewReplacer("honest", "forged", placeholder, notText, string(stored[:]), string(hashes[1][:]))
	source, front := harness.Embed(t, supervisor.Config{Network: transport.Config{NoRateLimit: true}}), harness.NewListener(t)
	back := harness.Connect(t, source.Addrs()[0])
	front.SetStreamHandler(storeV3, func(stream network.Stream) {
		defer stream.Close()
		onward, err := back.NewStream(t.Context(), back.Node.ID, storeV3)
		if err != nil {
			return
		}
		defer onward.Close()
		_, _ = onward.Write(bytes.ReplaceAll(readFrame(stream), hashes[1][:], stored[:]))
		_, _ = outward.WriteString(stream, string(readFrame(onward)))
	})
	return badArchive{harness.AddrOf(front), source}
}

func readFrame(from io.Reader) []byte {
	reader := bufio.NewReader(from)
	size, _ := binary.ReadUvarint(reader)
	body := make([]byte, size)
	_, _ = io.ReadFull(reader, body)
	return harness.Fields(body).Frame()
}

func (b badArchive) add(t testing.TB, all ...*messages.WakuMessage) {
	t.Helper()
	for _, message := range all {
		_, err := b.source.Publish(t.Context(), messages.DefaultPubsubTopic, message)
		must(t, err)
	}
}

// awaitNamed waits for the log, which comes through a pipe and may be behind the metrics.
func awaitNamed(t testing.TB, node *harness.Served, hashes ...messages.Hash) {
	t.Helper()
	for _, hash := range hashes {
		name := fmt.Sprintf("%#x", hash[:])
		harness.Eventually(t, "the log to name "+name, func() bool { return strings.Contains(node.Stderr(), name) })
	}
}

func expectNamedOnce(t testing.TB, who, log string, hashes []messages.Hash) {
	t.Helper()
	for _, hash := range hashes {
		if count := strings.Count(log, fmt.Sprintf("%#x", hash[:])); count != 1 {
			t.Errorf("%s named %x %d times: %s", who, hash, count, log)
		}
	}
}

func TestABadRowIsSkippedCountedAndNamedOnce(t *testing.T) {
	t.Parallel()
	at := time.Now().Add(-10 * time.Second)
	archive := newBadArchive(t, at)
	forged, garbled, hashes := badRows(at)
	archive.add(t, forged, garbled)
	fill(t, archive.source, 300, 10*time.Second+100*time.Millisecond)

	run := harness.Run(t, "history", "--node", archive.address)
	if code := run.Wait(t); code != 0 || strings.Count(run.Stdout(), "\n") != 300 {
		t.Errorf("history exited with %d after %d lines: %s", code, strings.Count(run.Stdout(), "\n"), run.Stderr())
	}
	expectNamedOnce(t, "history", run.Stderr(), hashes)

	dir := t.TempDir()
	run = harness.Run(t, "backfill", "--node", archive.address, "--data-dir", dir)
	if code := run.Wait(t); code != 0 || !strings.Contains(run.Stdout(), "copied 300") || !strings.Contains(run.Stdout(), "skipped 2 that were invalid or had a false hash") {
		t.Errorf("backfill exited with %d: %s%s", code, run.Stdout(), run.Stderr())
	}
	expectNamedOnce(t, "backfill", run.Stderr(), hashes)
	if run = harness.Run(t, "backfill", "--json", "--node", archive.address, "--data-dir", dir); run.Wait(t) != 0 ||
		!strings.Contains(run.Stdout(), `"present":300,"skipped":2,"too_large":0,"bad":2`) {
		t.Errorf("backfill said: %s%s", run.Stdout(), run.Stderr())
	}

	follower := harness.Serve(t, "--store-peer", archive.address, "--catch-up-interval", "50ms")
	harness.Eventually(t, "five rounds", func() bool { return metric(t, follower, "wakurouter_catchup_rounds_total") >= 5 })
	awaitNamed(t, follower, hashes...)
	expectNamedOnce(t, "catch-up", follower.Stderr(), hashes)
	for series, want := range map[string]float64{
		`messages_total{outcome="copied"}`: 300, `messages_total{outcome="skipped"}`: 2,
		`refused_total{reason="false_hash"}`: 1, `refused_total{reason="invalid"}`: 1, "abandoned_total": 0,
	} {
		if got := metric(t, follower, "wakurouter_catchup_"+series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
}

func TestAPeerIsJudgedByAllThatItLists(t *testing.T) {
	t.Parallel()
	backend, err := pebble.Open("", pebble.Options{Shards: 1})
	must(t, err)
	t.Cleanup(func() { must(t, backend.Close()) })
	source := harness.Embed(t, supervisor.Config{Network: transport.Config{NoRateLimit: true}, Store: crooked{
		Backend: backend, Shard: backend.Shards()[0],
		entry: func(entry *messages.Entry) {
			if entry.Time() > time.Now().Add(-day).UnixNano() {
				entry.Message.Payload = []byte("forged")
			}
		},
	}})
	fill(t, source, 950, 5*day)
	fill(t, source, 50, time.Hour) // all that is met first, and all that a restart lists

	config := supervisor.Config{Cluster: filledTopics, DataDir: t.TempDir(), StorePeers: source.Addrs()[:1], CatchUpInterval: 10 * time.Millisecond}
	for range 2 {
		node := harness.Embed(t, config)
		awaitCount(t, node, "refused_total", 50)
		awaitRounds(t, node, 3)
		if held := len(history(t, node.Addrs()[0])); held != 950 || harness.Metric(t, node.Metrics(), "wakurouter_catchup_abandoned_total") > 0 {
			t.Errorf("the node holds %d, or has abandoned its peer", held)
		}
		if p, err := node.Backfill(t.Context(), supervisor.Backfill{From: source.Addrs()[0]}); err != nil || p.Skipped != 50 {
			t.Errorf("a backfill gave %+v, %v", p, err)
		}
		must(t, node.Shutdown(t.Context()))
	}
}

func TestAStorePeerWithOtherTopicsIsNamedAndCountsNoRound(t *testing.T) {
	t.Parallel()
	abroad := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{ID: 16}})
	_, err := abroad.Publish(t.Context(), "/waku/2/rs/16/3", &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("abroad")})
	must(t, err)
	nextDoor := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{PubsubTopics: []string{"/waku/2/rs/0/5"}}})
	node := harness.Serve(t, "--shard", "3", "--store-peer", abroad.Addrs()[0], "--store-peer", nextDoor.Addrs()[0])
	causes := []string{"on another cluster, 16, and this node on cluster 0", "shares no pubsub topic with this node"}
	harness.Eventually(t, "both warnings", func() bool {
		_, health := get(t, strings.TrimSuffix(node.HTTP, "/")+"/health")
		return !slices.ContainsFunc(causes, func(cause string) bool {
			return !strings.Contains(health, cause) || !strings.Contains(node.Stderr(), cause)
		})
	})
	if rounds := metric(t, node, "wakurouter_catchup_rounds_total"); rounds > 0 {
		t.Errorf("%v rounds count as complete", rounds)
	}
	expect(t, backfill(t, "--node", abroad.Addrs()[0], "--data-dir", t.TempDir()), outcome{Copied: 1})
}
