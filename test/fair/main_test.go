//go:build linux

// Package fair sets greedy senders beside modest ones, and strangers beside the mailserver.
package fair

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	shard0 = "/waku/2/rs/0/0"
	chat   = "/app/1/chat/proto"

	// In the namespace of inOwnNetwork, a client that dials one of these also comes from it.
	greedyAddress, otherAddress, loopback = "192.0.2.1", "192.0.2.2", "127.0.0.1"
)

func must[Value any](value Value, err error) Value {
	if err != nil {
		panic(err)
	}
	return value
}

// inOwnNetwork runs the test again in a network namespace that leads nowhere, and reports whether this is that run.
func inOwnNetwork(t *testing.T) bool {
	t.Helper()
	const marker = "WAKUROUTER_TEST_OWN_NETWORK"
	if os.Getenv(marker) != "" {
		giveLoopback(t, greedyAddress, otherAddress)
		return true
	}
	t.Parallel()
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=3m")
	again.Env = append(os.Environ(), marker+"=1")
	again.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := again.CombinedOutput()
	if again.ProcessState == nil {
		harness.Missing(t, "cannot make a network namespace: "+err.Error())
	} else if err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return false
}

func giveLoopback(t *testing.T, addresses ...string) {
	t.Helper()
	socket := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	defer unix.Close(socket)
	control := func(request uint, device *unix.Ifreq) {
		if err := unix.IoctlIfreq(socket, request, device); err != nil {
			t.Fatal(err)
		}
	}
	up := must(unix.NewIfreq("lo"))
	up.SetUint16(unix.IFF_UP)
	control(unix.SIOCSIFFLAGS, up)
	for i, address := range addresses {
		alias := must(unix.NewIfreq(fmt.Sprint("lo:", i)))
		_ = alias.SetInet4Addr(netip.MustParseAddr(address).AsSlice()) // it has four bytes
		control(unix.SIOCSIFADDR, alias)
		_ = alias.SetInet4Addr([]byte{255, 255, 255, 255})
		control(unix.SIOCSIFNETMASK, alias)
	}
}

// at returns a multiaddr or URL with another address in place of loopback.
func at(address, target string) string {
	return strings.NewReplacer(loopback, address, "0.0.0.0", address).Replace(target)
}

// onBothBackends runs a test on each. Every call of open gives an empty archive.
func onBothBackends(t *testing.T, test func(t *testing.T, open func(*testing.T) store.Backend)) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) { test(t, embedded) })
	t.Run("PostgreSQL", func(t *testing.T) {
		server := pgtest.Start(t, "fsync=off")
		test(t, func(t *testing.T) store.Backend {
			return closing(t, must(postgres.Open(t.Context(), server.NewDatabase(t), postgres.Options{})))
		})
	})
}

func embedded(t *testing.T) store.Backend {
	return closing(t, must(pebble.Open(t.TempDir(), pebble.Options{})))
}

func closing(t *testing.T, backend store.Backend) store.Backend {
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

func noise(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload) // it never fails
	return payload
}

func message(contentTopic string, size int) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: contentTopic, Payload: noise(size), Timestamp: time.Now().UnixNano()}
}

// publishFrom stands for a transport whose client is at an address.
func publishFrom(t *testing.T, node *supervisor.Node, address, peer string, m *messages.WakuMessage) error {
	_, err := transport.PublishAndWait(t.Context(), node.Service(), &messages.Publish{
		PubsubTopic: shard0, Message: m, Origin: messages.Origin_ORIGIN_LIGHTPUSH, Peer: peer, Address: netip.MustParseAddr(address).AsSlice(),
	})
	return err
}
