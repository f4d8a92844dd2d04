package storage

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// onSmallDisk runs a test in a process that has a file system of 16 MiB to itself.
func onSmallDisk(t *testing.T, test func(disk string)) {
	const variable = "TEST_SMALL_DISK"
	if disk := os.Getenv(variable); disk != "" {
		if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=16m"); err != nil {
			harness.Missing(t, "cannot mount a file system: "+err.Error())
		}
		test(disk)
		return
	}
	t.Parallel()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), variable+"="+t.TempDir(), harness.BinaryVariable+"="+harness.Binary(t))
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := child.CombinedOutput()
	if _, ran := errors.AsType[*exec.ExitError](err); ran {
		t.Fatalf("%v\n%s", err, output)
	} else if err != nil || strings.Contains(string(output), "--- SKIP") {
		harness.Missing(t, "this test needs user namespaces")
	}
}

// fill takes all the room on a disk, and returns what gives it back.
func fill(t *testing.T, disk string) (free func()) {
	ballast := filepath.Join(disk, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 32<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	return func() { must(t, os.Remove(ballast)) }
}

func TestNodeOnAFullDiskServesAndResumes(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		flags := []string{"--data-dir", filepath.Join(disk, "data"), "--store-min-free", "1MiB", "--rate-limit", "off"}
		node := harness.Serve(t, flags...)
		var stored []*messages.WakuMessage
		for signal, end := range harness.Ends {
			conn := dial(t, node.TCP, client.Config{})
			for i := range 20 {
				stored = append(stored, newMessage(room(i), 10<<10))
				_, err := conn.Publish(t.Context(), pubsubTopic, stored[len(stored)-1])
				must(t, err)
			}
			end(t, node)
			free := fill(t, disk)

			node = harness.Serve(t, flags...)
			conn = dial(t, node.TCP, client.Config{})
			expectStored(t, conn, stored)
			must(t, conn.Subscribe(t.Context(), pubsubTopic, room(0)))
			refused := newMessage(room(1), 100)
			_, err := conn.Publish(t.Context(), pubsubTopic, refused)
			expectUnavailable(t, err)
			expectCommand(t, 0, "copied", "backup", t.TempDir(), "--data-dir", node.DataDir)
			harness.Eventually(t, "a warning that the size bound exceeds the disk", func() bool {
				return harness.Metric(t, node.Metrics(t), "wakurouter_warnings", "retention_exceeds_disk") == 1 && strings.Contains(node.Stderr(), "Lower retention-size")
			})

			free()
			harness.Eventually(t, "writes and the addresses to be back after "+signal, func() bool {
				_, err := conn.Publish(t.Context(), pubsubTopic, refused)
				for i := 0; err == nil && i < 20; i++ { // each shard recovers by itself
					_, err = conn.Publish(t.Context(), pubsubTopic, newMessage(room(i), 10))
				}
				addresses, _ := os.ReadFile(filepath.Join(node.DataDir, "addresses"))
				return err == nil && string(addresses) == node.Stdout()
			})
			stored = append(stored, refused)
		}
		node.Kill()
		expectStored(t, dial(t, harness.Serve(t, flags...).TCP, client.Config{}), stored)
	})
}

func TestBackupThatDoesNotFitLeavesNothing(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		source, dest := t.TempDir(), filepath.Join(disk, "backup")
		must(t, os.CopyFS(source, os.DirFS("testdata/first-release")))
		free := fill(t, disk)
		must(t, os.Truncate(filepath.Join(disk, "ballast"), 16<<20-40<<10))
		expectCommand(t, 1, "no space left", "backup", dest, "--data-dir", source)
		free()
		expectCommand(t, 0, "copied", "backup", dest, "--data-dir", source)
	})
}

func TestBackupThatIsKilledIsNotServed(t *testing.T) {
	t.Parallel()
	source, dest := t.TempDir(), t.TempDir()
	must(t, os.CopyFS(source, os.DirFS("testdata/first-release")))
	// To open a pipe waits for a writer, so the backup stands still once it has the key.
	must(t, syscall.Mkfifo(filepath.Join(source, "history", "shard-1", "pipe"), 0o600))
	backup := harness.Run(t, "backup", dest, "--data-dir", source)
	harness.Eventually(t, "the backup to begin on history", func() bool {
		_, err := os.Stat(filepath.Join(dest, "history"))
		return err == nil
	})
	backup.Kill()
	expectCommand(t, 1, "a backup that was not finished", "serve", "--data-dir", dest, "--store", "off", "--http", "off", "--listen", "/ip4/127.0.0.1/tcp/0")
	expectCommand(t, 1, "a backup that was not finished", "backup", t.TempDir(), "--data-dir", dest)
}
