package storage

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// faultyNode is a node on a simulated disk, and a peer subscribed to room 0.
type faultyNode struct {
	*supervisor.Node
	config supervisor.Config
	disk   *vfs.MemFS
	broken atomic.Bool
	conn   *client.Conn
	pushes chan *messages.Entry
}

// startFaulty passes each operation to fault while the node is broken.
func startFaulty(t *testing.T, fault func(errorfs.Op) error) *faultyNode {
	n := &faultyNode{disk: vfs.NewCrashableMem(), pushes: make(chan *messages.Entry, 100)}
	n.config.DataDir = t.TempDir()
	n.config.Embedded = pebble.Options{Shards: 1, FS: errorfs.Wrap(n.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if n.broken.Load() {
			return fault(op)
		}
		return nil
	}))}
	n.Node = harness.Embed(t, n.config)
	n.conn = dial(t, n.Addrs()[0], client.Config{OnMessage: func(entry *messages.Entry) { n.pushes <- entry }})
	must(t, n.conn.Subscribe(t.Context(), pubsubTopic, room(0)))
	return n
}

func (n *faultyNode) publish(t *testing.T, message *messages.WakuMessage) error {
	_, err := n.conn.Publish(t.Context(), pubsubTopic, message)
	return err
}

func (n *faultyNode) expectPush(t *testing.T, message *messages.WakuMessage) {
	t.Helper()
	if got := harness.Receive(t, n.pushes, "a push"); !bytes.Equal(got.GetMessage().GetPayload(), message.GetPayload()) {
		t.Fatalf("pushed %v, want %v", got, message)
	}
}

// expectRetriesStored waits for the node to recover, publishes the refused
// messages again, and cuts the power.
func (n *faultyNode) expectRetriesStored(t *testing.T, refused ...*messages.WakuMessage) {
	t.Helper()
	harness.Eventually(t, "the node to recover", func() bool { return n.Status().GetProblem() == "" })
	next := newMessage(room(0), 100)
	for _, message := range append(refused, next) {
		must(t, n.publish(t, message))
	}
	n.config.Embedded.FS = n.disk.CrashClone(vfs.CrashCloneCfg{})
	n.expectPush(t, next) // and no retry before it

	must(t, n.Shutdown(t.Context()))
	expectStored(t, dial(t, harness.Embed(t, n.config).Addrs()[0], client.Config{}), append(refused, next))
}

func expectUnavailable(t *testing.T, err error) {
	t.Helper()
	failure, refused := errors.AsType[*messages.Failure](err)
	if !refused || failure.GetCode() != messages.Code_CODE_UNAVAILABLE || strings.Contains(failure.GetReason(), "shard-") {
		t.Fatalf("got %v, want a 503 that names no file", err)
	}
}

func isSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
}

func TestFailingDiskRefusesPublishesAndPushesGoOn(t *testing.T) {
	t.Parallel()
	for problem, fault := range map[string]func(errorfs.Op) error{
		"the disk is failing": func(op errorfs.Op) error {
			if isSync(op) {
				return syscall.EIO
			}
			return nil
		},
		"the disk is full": func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileWrite {
				return syscall.ENOSPC
			}
			return nil
		},
	} {
		t.Run(problem, func(t *testing.T) {
			t.Parallel()
			n := startFaulty(t, fault)
			before, first, second := newMessage(room(1), 100), newMessage(room(0), 100), newMessage(room(0), 100)
			must(t, n.publish(t, before))

			n.broken.Store(true)
			for _, message := range []*messages.WakuMessage{first, second} {
				expectUnavailable(t, n.publish(t, message))
				n.expectPush(t, message)
				harness.Eventually(t, "the status to say "+problem, func() bool { return strings.Contains(n.Status().GetProblem(), problem) })
			}
			expectStored(t, n.conn, []*messages.WakuMessage{before})

			n.broken.Store(false)
			n.expectRetriesStored(t, first, second)
		})
	}
}

func TestStuckDiskDelaysNeitherPushesNorQueries(t *testing.T) {
	t.Parallel()
	unstuck := make(chan struct{})
	unstick := sync.OnceFunc(func() { close(unstuck) })
	defer unstick()
	n := startFaulty(t, func(op errorfs.Op) error {
		if isSync(op) {
			<-unstuck
		}
		return nil
	})
	before, waiting, refused := newMessage(room(1), 100), newMessage(room(0), 100), newMessage(room(0), 100)
	must(t, n.publish(t, before))

	n.broken.Store(true)
	answer := make(chan error, 1)
	go func() { answer <- n.publish(t, waiting) }()
	n.expectPush(t, waiting)
	expectStored(t, n.conn, []*messages.WakuMessage{before})

	harness.Eventually(t, "the status to show the stuck shard", func() bool { return n.Status().GetProblem() != "" })
	expectUnavailable(t, n.publish(t, refused))
	n.expectPush(t, refused)
	expectUnavailable(t, harness.Receive(t, answer, "the waiting publisher to be told"))

	unstick()
	n.expectRetriesStored(t, waiting, refused)
}
