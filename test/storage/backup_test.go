package storage

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// expectCommand runs the program, and returns its stdout. That or stderr must hold a text.
func expectCommand(t *testing.T, status int, text string, args ...string) string {
	t.Helper()
	p := harness.Run(t, args...)
	if got := p.Wait(t); got != status || !strings.Contains(p.Stdout()+p.Stderr(), text) {
		t.Fatalf("%q ended with %d, want %d and %q:\n%s%s", args, got, status, text, p.Stdout(), p.Stderr())
	}
	return p.Stdout()
}

func peerID(address string) string { return address[strings.LastIndexByte(address, '/'):] }

func TestBackupOfANodeUnderLoadIsARestore(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--http", "off", "--rate-limit", "off", "--store-memory", "8MiB")
	subscriber := harness.Connect(t, node.TCP).Subscribe(t, harness.Topic{Pubsub: pubsubTopic, Content: room(99)})
	conn := dial(t, node.TCP, client.Config{})
	var mu sync.Mutex
	var acknowledged []*messages.WakuMessage
	soFar := func() []*messages.WakuMessage {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(acknowledged)
	}
	var done atomic.Bool
	var publishers sync.WaitGroup
	for i := range 8 {
		publishers.Go(func() {
			for !done.Load() {
				message := newMessage(room(i), 2<<10)
				if _, err := conn.Publish(t.Context(), pubsubTopic, message); err != nil {
					t.Errorf("a publish failed: %v", err)
					return
				}
				mu.Lock()
				acknowledged = append(acknowledged, message)
				mu.Unlock()
			}
		})
	}
	stop := func() { done.Store(true); publishers.Wait() }
	defer stop()
	harness.Eventually(t, "some history", func() bool { return len(soFar()) > 600 })
	dest, before := filepath.Join(t.TempDir(), "new", "backup"), soFar()
	expectCommand(t, 0, "copied "+node.DataDir, "backup", dest+"/", "--data-dir", node.DataDir)
	stop()

	for name, want := range map[string]os.FileMode{".": 0o700, "node.key": 0o600, "subscriptions.saved": 0o600, "history": 0o700} {
		if info, err := os.Stat(filepath.Join(dest, name)); err != nil || info.Mode().Perm() != want {
			t.Fatalf("%s of the backup is %v, %v, want mode %v", name, info, err, want)
		}
	}
	expectCommand(t, 1, "no node is running", "history", "--data-dir", dest)
	restored := harness.Serve(t, "--data-dir", dest, "--rate-limit", "off")
	if peerID(restored.TCP) != peerID(node.TCP) {
		t.Fatalf("the node %s is restored as %s", node.TCP, restored.TCP)
	}
	expectStored(t, dial(t, restored.TCP, client.Config{}), before)
	// The backup lacks what came after it, so it must not vouch for a subscription.
	subscriber.WantPing(t, 200)
	harness.Connect(t, restored.TCP, libp2p.Identity(subscriber.Peerstore().PrivKey(subscriber.ID()))).WantPing(t, 404)
}

func TestBackupRefusesAndSaysWhatItLeftOut(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--store", "off", "--node-key", strings.Repeat("1", 64))
	link, used := filepath.Join(t.TempDir(), "link"), t.TempDir()
	must(t, os.Symlink(node.DataDir, link))
	must(t, os.WriteFile(filepath.Join(used, "mine"), nil, 0o600))
	for dest, reason := range map[string]string{
		node.DataDir:                  "inside the data directory",
		filepath.Join(link, "a", "b"): "inside the data directory",
		used:                          `not empty, but holds "mine"`,
		filepath.Join(used, "mine"):   "not a directory",
	} {
		expectCommand(t, 1, reason, "backup", dest, "--data-dir", node.DataDir)
	}
	expectCommand(t, 1, "is not the data directory", "backup", t.TempDir(), "--data-dir", used)
	expectCommand(t, 0, "not copied: history", "backup", t.TempDir(), "--data-dir", node.DataDir)

	config := filepath.Join(used, "node.toml")
	must(t, os.WriteFile(config, []byte(`store = "postgres://waku:secret@127.0.0.1/waku"`), 0o600))
	printed := expectCommand(t, 0, "not copied: the history in PostgreSQL", "backup", t.TempDir(), "--config", config, "--data-dir", node.DataDir)
	if strings.Contains(printed, "secret") || !strings.Contains(printed, "not copied: the node's key") {
		t.Fatalf("it printed %s", printed)
	}
}
