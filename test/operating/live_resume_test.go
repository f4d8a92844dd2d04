package operating

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

// leave returns the id of a stream that has opened and closed.
func leave(t *testing.T, url string) string {
	t.Helper()
	stream := listen(t, url, "")
	stream.close()
	return stream.id
}

func TestAStreamResumesOverARestart(t *testing.T) {
	t.Parallel()
	for signal, end := range harness.Ends {
		t.Run(signal, func(t *testing.T) {
			t.Parallel()
			node := harness.Serve(t)
			publish(t, node, chat, "before it opened")
			stream := listen(t, node.HTTP+chatLive, "")
			publish(t, node, "/app/1/other/text", "unwanted")
			publish(t, node, chat, "read")
			publish(t, node, chat, "sent, and never read")
			stream.want("read")
			id := stream.id
			if end(t, node); signal == "SIGTERM" {
				stream.want("sent, and never read", "end:shutdown")
			}

			node = harness.Serve(t, "--data-dir", node.DataDir)
			publish(t, node, chat, "while away")
			stream = listen(t, node.HTTP+chatLive, id)
			publish(t, node, chat, "live")
			stream.want("sent, and never read", "while away", "live")
		})
	}
}

// Publishers on several topics never pause, while the reader keeps hanging up with events unread.
func TestAStreamThatKeepsBreakingGetsEachMessageOnce(t *testing.T) {
	t.Parallel()
	const publishers, each = 6, 100
	node := mount(t, supervisor.Config{}, httpapi.Config{})
	stream := listen(t, node.url+"/live/v1/messages", "")
	var publishing sync.WaitGroup
	defer publishing.Wait()
	for p := range publishers {
		publishing.Go(func() {
			for i := range each {
				age := time.Duration(i%3) * 24 * time.Hour // timestamps have no say in the order
				if _, err := node.Publish(t.Context(), shard0, aged(fmt.Sprintf("/app/1/%d/text", p), fmt.Sprint(p, i), age)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	random, next := rand.New(rand.NewPCG(1, 2)), map[string]int{}
	for range publishers * each {
		got := stream.next()
		publisher, number, _ := strings.Cut(got.text, " ")
		if got.kind != "message" || number != strconv.Itoa(next[publisher]) {
			t.Fatalf("got %v, and number %d is next", got, next[publisher])
		}
		if next[publisher]++; random.IntN(15) == 0 {
			stream.close()
			stream = listen(t, node.url+"/live/v1/messages", stream.id)
		}
	}
	node.say("the end")
	stream.want("the end")
	stream.close()
	harness.Eventually(t, "the node to forget the streams", func() bool { return len(node.Subscribers()) == 0 })
}

func TestAStreamThatIsNotReadFallsBehindIntoHistory(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{Limits: actors.Limits{PeerQueueBytes: 256 << 10}}, httpapi.Config{})
	stream := listen(t, node.url+chatLive, "")
	var sent []string
	for harness.Metric(t, node.Metrics(), "wakurouter_subscribers", "behind") == 0 {
		if len(sent) == 1000 {
			t.Fatal("the stream never fell behind")
		}
		sent = append(sent, strconv.Itoa(len(sent))+strings.Repeat(".", 140<<10))
		node.say(sent[len(sent)-1])
	}
	node.say("last")
	stream.want(append(sent, "last")...)
}

func TestAStreamResumesWithMessagesOfAllSizes(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{})
	id := leave(t, node.url+chatLive)
	var sent []string
	for i, size := range []int{1, 140, 140, 0, 0, 0, 0, 0, 30, 30, 30, 0, 140} {
		sent = append(sent, strconv.Itoa(i)+strings.Repeat(".", size<<10))
	}
	node.say(sent...)
	stream := listen(t, node.url+chatLive, id)
	node.say("live")
	stream.want(append(sent, "live")...)
}

func TestMessagesThatComeDuringAReplayFollowIt(t *testing.T) {
	t.Parallel()
	reading, goOn := make(chan struct{}, 8), make(chan struct{})
	node := mount(t, supervisor.Config{Hooks: actors.Hooks{Query: func(query *messages.Query) error {
		if query.GetCursor() != nil {
			reading <- struct{}{}
			<-goOn
		}
		return nil
	}}}, httpapi.Config{})
	id := leave(t, node.url+chatLive)
	var sent []string
	for i := range messages.MaxPageSize + 5 {
		sent = append(sent, strconv.Itoa(i))
	}
	node.say(sent...)
	stream := listen(t, node.url+chatLive, id)
	harness.Receive(t, reading, "the second page")
	node.send(aged(chat, "backdated", time.Hour), &messages.WakuMessage{ContentTopic: chat, Payload: []byte("ephemeral"), Ephemeral: true})
	close(goOn)
	stream.want(append(sent, "backdated", "ephemeral")...)
}

func TestAResumedStreamGetsWhatCatchUpCopies(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{})
	id := leave(t, node.url+chatLive)
	early, late := aged(chat, "copied while away", 0), aged(chat, "copied after its return", 0)
	copyIn := func(message *messages.WakuMessage) {
		request := &messages.Publish{PubsubTopic: shard0, Message: message, Origin: messages.Origin_ORIGIN_BACKFILL, Missed: true}
		_, err := transport.PublishAndWait(t.Context(), node.Service(), request)
		must(t, err)
	}
	copyIn(early)
	harness.Eventually(t, "time to pass", func() bool { return time.Now().UnixNano() > late.Timestamp+int64(5*time.Millisecond) })
	stream := listen(t, node.url+chatLive, id)
	copyIn(late)
	node.say("live")
	stream.want("copied while away", "copied after its return", "live")
}

// failingStore refuses writes while it is told to.
type failingStore struct {
	store.Backend
	failing *atomic.Bool
}

type failingShard struct {
	store.Shard
	failing *atomic.Bool
}

func (s failingStore) Shards() (shards []store.Shard) {
	for _, shard := range s.Backend.Shards() {
		shards = append(shards, failingShard{shard, s.failing})
	}
	return shards
}

func (s failingShard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	if s.failing.Load() {
		return 0, errors.New("the disk has failed")
	}
	return s.Shard.Append(ctx, entries)
}

// slowTrim has one trim take the message "taken" well before an older one, as the embedded store may
// since it goes shard by shard. That trim goes on a while after a reader has missed the message.
type slowTrim struct {
	store.Backend
	isDue, hasTaken atomic.Bool
	begun, missed   chan struct{}
}

type trimmedShard struct {
	store.Shard
	trim *slowTrim
}

func (s *slowTrim) Shards() (shards []store.Shard) {
	for _, shard := range s.Backend.Shards() {
		shards = append(shards, trimmedShard{shard, s})
	}
	return shards
}

func (s *slowTrim) Trim(ctx context.Context, _ store.Retention, now time.Time) (int64, error) {
	if !s.isDue.Swap(false) {
		return 0, nil
	}
	s.hasTaken.Store(true)
	close(s.begun)
	select {
	case <-s.missed:
		time.Sleep(300 * time.Millisecond)
	case <-ctx.Done():
	}
	return s.Backend.Trim(ctx, store.Retention{Messages: 1}, now)
}

func (s trimmedShard) Load(ctx context.Context, matches []store.Match) ([]*messages.Entry, error) {
	entries, err := s.Shard.Load(ctx, matches)
	for i, entry := range entries {
		if s.trim.hasTaken.Load() && string(entry.GetMessage().GetPayload()) == "taken" {
			entries[i] = nil
			select {
			case s.trim.missed <- struct{}{}:
			default:
			}
		}
	}
	return entries, err
}

func TestAStreamIsToldOfWhatHistoryLacks(t *testing.T) {
	t.Parallel()
	const otherLive = "/live/v1/messages?contentTopics=/app/1/other/text"
	// resume also shows that the gap is told once, and only to those whom it concerns.
	resume := func(node *mounted, id string, want ...string) {
		node.t.Helper()
		stream, other := listen(node.t, node.url+chatLive, id), listen(node.t, node.url+otherLive, id)
		stream.want(want...)
		node.send(aged(chat, "live", 0), aged("/app/1/other/text", "other", 0))
		stream.want("live")
		other.want("other")
		again := listen(node.t, node.url+chatLive, stream.id)
		node.say("again")
		again.want("again")
	}

	t.Run("a timestamp kept it out, before a restart", func(t *testing.T) {
		t.Parallel()
		config := supervisor.Config{DataDir: t.TempDir()}
		node := mount(t, config, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.send(aged(chat, "from the future", -time.Hour), aged(chat, "stored", 0))
		must(t, node.Shutdown(t.Context()))
		resume(mount(t, config, httpapi.Config{}), id, "gap:history_gap", "stored")
	})
	t.Run("a backdated one was trimmed", func(t *testing.T) {
		t.Parallel()
		node := mount(t, supervisor.Config{Retention: store.Retention{Messages: 20}}, httpapi.Config{})
		for i := range 15 {
			node.send(aged("/app/1/old/text", strconv.Itoa(i), time.Hour))
		}
		id := leave(t, node.url+chatLive)
		node.send(aged(chat, "backdated", 2*time.Hour), aged(chat, "stored", 0))
		for i := range 10 {
			node.send(aged("/app/1/new/text", strconv.Itoa(i), 0))
		}
		harness.Eventually(t, "a trim", func() bool { return harness.Metric(t, node.Metrics(), "wakurouter_trimmed_total") > 0 })
		resume(node, id, "gap:history_gap", "stored")
	})
	t.Run("a trim took some of those with one timestamp", func(t *testing.T) {
		t.Parallel()
		node := mount(t, supervisor.Config{Retention: store.Retention{Messages: 3}}, httpapi.Config{})
		id, stamp := leave(t, node.url+chatLive), time.Now().Add(-time.Hour).UnixNano()
		for i := range 4 {
			node.send(&messages.WakuMessage{ContentTopic: chat, Payload: []byte{byte(i)}, Timestamp: stamp})
		}
		harness.Eventually(t, "a trim", func() bool { return harness.Metric(t, node.Metrics(), "wakurouter_trimmed_total") > 0 })
		listen(t, node.url+chatLive, id).want("gap:history_gap")
	})
	t.Run("a trim is under way", func(t *testing.T) {
		t.Parallel()
		backend, err := pebble.Open("", pebble.Options{})
		must(t, err)
		t.Cleanup(func() { must(t, backend.Close()) })
		slow := &slowTrim{Backend: backend, begun: make(chan struct{}), missed: make(chan struct{}, 1)}
		node := mount(t, supervisor.Config{Store: slow, Retention: store.Retention{Messages: 100}}, httpapi.Config{})
		node.send(aged("/app/1/old/text", "the oldest", time.Hour))
		id := leave(t, node.url+chatLive)
		node.say("taken", "kept")
		slow.isDue.Store(true)
		harness.Receive(t, slow.begun, "the trim")
		listen(t, node.url+chatLive, id).want("gap:history_gap")
	})
	t.Run("the store was turned off", func(t *testing.T) {
		t.Parallel()
		dir := t.TempDir()
		node := mount(t, supervisor.Config{DataDir: dir}, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.say("out of reach")
		must(t, node.Shutdown(t.Context()))
		node = mount(t, supervisor.Config{DataDir: dir, NoStore: true}, httpapi.Config{})
		stream := listen(t, node.url+chatLive, id)
		if got, _ := stream.block(); got != (event{"gap", "history_gap"}) {
			t.Errorf("it began with %v", got)
		}
	})
	t.Run("its write failed", func(t *testing.T) {
		t.Parallel()
		backend, err := pebble.Open("", pebble.Options{})
		must(t, err)
		t.Cleanup(func() { must(t, backend.Close()) })
		var failing atomic.Bool
		node := mount(t, supervisor.Config{Store: failingStore{backend, &failing}}, httpapi.Config{})
		stream := listen(t, node.url+chatLive, "")
		stream.close()
		failing.Store(true)
		if _, err := node.Publish(t.Context(), shard0, aged(chat, "lost", 0)); err == nil {
			t.Fatal("the write did not fail")
		}
		failing.Store(false)
		listen(t, node.url+chatLive, stream.id).want("gap:history_gap")
	})
	t.Run("there is no store", func(t *testing.T) {
		t.Parallel()
		node := mount(t, supervisor.Config{NoStore: true}, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.say("lost")
		stream := listen(t, node.url+chatLive, id)
		stream.want("gap:history_gap")
		node.say("live")
		stream.want("live")
	})
	t.Run("retention has passed the id", func(t *testing.T) {
		t.Parallel()
		node := mount(t, supervisor.Config{Retention: store.Retention{Messages: 2}}, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.say("1", "2", "3", "4", "5")
		harness.Eventually(t, "a trim", func() bool { return harness.Metric(t, node.Metrics(), "wakurouter_trimmed_total") > 0 })
		listen(t, node.url+chatLive, id).want("gap:history_gap")
	})
	t.Run("the node was restored from a backup", func(t *testing.T) {
		t.Parallel()
		dir, backup := t.TempDir(), filepath.Join(t.TempDir(), "backup")
		node := mount(t, supervisor.Config{DataDir: dir}, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.say("in the backup")
		_, err := supervisor.Backup(t.Context(), dir, backup)
		must(t, err)
		listen(t, mount(t, supervisor.Config{DataDir: backup}, httpapi.Config{}).url+chatLive, id).want("gap:unknown_id", "in the backup")
	})
	t.Run("a hook forbids history", func(t *testing.T) {
		t.Parallel()
		node := mount(t, supervisor.Config{Hooks: actors.Hooks{Query: func(*messages.Query) error { return errors.New("no") }}}, httpapi.Config{})
		id := leave(t, node.url+chatLive)
		node.say("secret")
		stream := listen(t, node.url+chatLive, id)
		node.say("live")
		stream.want("gap:forbidden", "live")
	})
}
