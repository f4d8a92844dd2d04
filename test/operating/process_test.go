package operating

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func wantOneLine(t *testing.T, stderr string, parts ...string) {
	t.Helper()
	if strings.Count(stderr, "\n") != 1 || !strings.HasPrefix(stderr, "wakurouter: ") {
		t.Errorf("want one line, got:\n%s", stderr)
	}
	wantIn(t, stderr, parts...)
}

// wantRefusal runs serve on free ports and a new directory, unless flags differ.
func wantRefusal(t *testing.T, status int, flags []string, parts ...string) {
	t.Helper()
	p := harness.Run(t, append([]string{"serve", "--listen", freePort, "--http", "127.0.0.1:0"}, flags...)...)
	if got := p.Wait(t); got != status || p.Stdout() != "" {
		t.Errorf("%v: exit status %d, want %d; stdout %q", flags, got, status, p.Stdout())
	}
	wantOneLine(t, p.Stderr(), parts...)
}

func TestATakenPortIsOneLine(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	port := strconv.Itoa(taken.Addr().(*net.TCPAddr).Port)
	for _, flags := range [][]string{
		{"--listen", "/ip4/127.0.0.1/tcp/" + port},
		{"--listen", "/ip4/127.0.0.1/tcp/" + port + "/ws"},
		{"--http", "127.0.0.1:" + port},
		{"--mail-listen", "127.0.0.1:" + port},
	} {
		wantRefusal(t, 1, flags, port, "address already in use")
	}
}

func TestAWrongSettingIsOneLineAndStatusTwo(t *testing.T) {
	t.Parallel()
	wantRefusal(t, 2, []string{"--filter-tll", "1m"}, `did you mean "--filter-ttl"?`)
	wantRefusal(t, 2, []string{"--config", writeFile(t, "node.toml", `"stor\u001b" = "off"`)}, `stor\x1b`, `did you mean "store"?`)
	wantRefusal(t, 2, []string{"--http-token-file", "absent"}, "http-token-file", "no such file")
}

func TestAnUnwritableDirectoryIsOneLine(t *testing.T) {
	t.Parallel()
	file := writeFile(t, "file", "")
	wantRefusal(t, 1, []string{"--data-dir", file}, file, "not a directory")

	// Root may write anywhere, so there the node runs as nobody, from a copy within its reach.
	dir, err := os.MkdirTemp("", "read-only")
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(os.Chmod(dir, 0o700), os.RemoveAll(dir))) })
	must(t, exec.Command("cp", harness.Binary(t), dir).Run())
	must(t, os.Chmod(dir, 0o555))
	for _, dataDir := range []string{dir, filepath.Join(dir, "new")} {
		serve := exec.CommandContext(t.Context(), filepath.Join(dir, "wakurouter"), "serve", "--listen", freePort, "--http", "off", "--data-dir", dataDir)
		if os.Geteuid() == 0 {
			serve.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		}
		output, err := serve.CombinedOutput()
		if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
			t.Errorf("got %v, want exit status 1", err)
		}
		wantOneLine(t, string(output), dataDir, "permission denied")
	}
}

func wantAddressesFile(t *testing.T, node *harness.Served) {
	t.Helper()
	if saved, err := os.ReadFile(filepath.Join(node.DataDir, "addresses")); err != nil || string(saved) != node.Stdout() {
		t.Errorf("printed %q, and saved %q, %v", node.Stdout(), saved, err)
	}
}

func TestASecondProcessLeavesTheFirstAlone(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	for _, store := range []string{"embedded", "off"} {
		wantRefusal(t, 1, []string{"--data-dir", node.DataDir, "--store", store}, node.DataDir, "in use")
	}
	wantAddressesFile(t, node)
	publish(t, node, "/app/1/chat/text", "still here")
}

func peerID(node *harness.Served) string { return filepath.Base(node.TCP) }

func TestSIGTERMDrainsAndARestartKeepsKeyAndHistory(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--mail-listen", "127.0.0.1:0", "--log-format", "json", "--retention-age", "48H")
	wantAddressesFile(t, node)
	subscriber := harness.Connect(t, node.TCP)
	subscribe(t, subscriber, "/app/1/chat/text")
	stuck, err := net.Dial("tcp", strings.TrimPrefix(node.HTTP, "http://"))
	must(t, err)
	defer stuck.Close()
	const count = 20
	for i := range count {
		publish(t, node, "/app/1/chat/text", strconv.Itoa(i))
	}

	if status := node.Terminate(t); status != 0 {
		t.Errorf("exit status %d", status)
	}
	for range count {
		harness.Receive(t, subscriber.Pushes, "a push that was queued before the signal")
	}
	if _, err := os.Stat(filepath.Join(node.DataDir, "addresses")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the addresses outlived the node: %v", err)
	}
	awaitLog(t, node, `"retention-age":"2d"`, `"retention-size":"10GB"`)
	for line := range strings.Lines(node.Stderr()) {
		if entry := decode[struct{ Level string }](t, line); entry.Level == "ERROR" {
			t.Errorf("a clean run logged %s", line)
		}
	}

	again := harness.Serve(t, "--data-dir", node.DataDir, "--mail-listen", "127.0.0.1:0")
	mailID := func(n *harness.Served) string { return strings.Split(n.Enode, "@")[0] }
	if peerID(again) != peerID(node) || mailID(again) != mailID(node) || node.Enode == "" {
		t.Errorf("was\n%sand is\n%s", node.Stdout(), again.Stdout())
	}
	if got := strings.Count(request{url: again.HTTP + "/store/v3/messages"}.want(t, 200), "messageHash"); got != count {
		t.Errorf("%d messages after the restart, want %d", got, count)
	}

	again.Kill()
	wantAddressesFile(t, harness.Serve(t, "--data-dir", node.DataDir))
}

func TestTheKeyIsPrivateAndMovesToAnotherNode(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--store", "off")
	name := filepath.Join(node.DataDir, "node.key")
	info, err := os.Stat(name)
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the key has mode %v", info.Mode())
	}
	key, err := os.ReadFile(name)
	must(t, err)
	moved, other := harness.Serve(t, "--store", "off", "--node-key", "0x"+string(bytes.ToUpper(key))), harness.Serve(t, "--store", "off")
	if peerID(moved) != peerID(node) || peerID(other) == peerID(node) {
		t.Errorf("the node is %s, one with its key %s, and a new one %s", peerID(node), peerID(moved), peerID(other))
	}
}

func TestPeersAreToldTheAnnouncedAddress(t *testing.T) {
	t.Parallel()
	const public = "/dns4/node.example/tcp/443/wss"
	node := harness.Serve(t, "--announce", public)
	wantIn(t, node.Stdout(), public+"/p2p/"+peerID(node))
	request{url: node.HTTP + "/info"}.want(t, 200, public, node.TCP)
	p := harness.Connect(t, node.TCP)
	harness.Eventually(t, "identify to bring the announced address", func() bool {
		return strings.Contains(fmt.Sprint(p.Peerstore().Addrs(p.Node.ID)), public)
	})
}

// This is the command line of docs/deploy/wakurouter.service, with what systemd gives it.
func TestTheUnitsCommandReportsToSystemd(t *testing.T) {
	unit, err := os.ReadFile("../../docs/deploy/wakurouter.service")
	must(t, err)
	_, command, _ := strings.Cut(string(unit), "\nExecStart=/usr/local/bin/wakurouter ")
	command, _, _ = strings.Cut(command, "\n")
	state := t.TempDir()
	config := writeFile(t, "wakurouter.toml", "listen = '"+freePort+"'\nhttp = 'off'")
	command = strings.NewReplacer("${STATE_DIRECTORY}", state, "/etc/wakurouter/wakurouter.toml", config).Replace(command)

	socketDir, err := os.MkdirTemp("", "notify") // a socket's path must be short
	must(t, err)
	defer os.RemoveAll(socketDir)
	systemd, err := net.ListenPacket("unixgram", filepath.Join(socketDir, "socket"))
	must(t, err)
	defer systemd.Close()
	must(t, systemd.SetDeadline(time.Now().Add(2*harness.Patience)))
	wantState := func(want string) {
		buffer := make([]byte, 100)
		if n, _, err := systemd.ReadFrom(buffer); err != nil || string(buffer[:n]) != want {
			t.Fatalf("got %q, %v; want %s", buffer[:n], err, want)
		}
	}

	t.Setenv("NOTIFY_SOCKET", systemd.LocalAddr().String())
	t.Setenv("WAKUROUTER_CLUSTER_ID", "5")
	t.Setenv("WAKUROUTER_LOGLEVEL", "debug")
	node := harness.Run(t, strings.Fields(command)...)
	wantState("READY=1")
	_, err = os.Stat(filepath.Join(state, "addresses"))
	must(t, err)
	if status := node.Terminate(t); status != 0 {
		t.Errorf("exit status %d", status)
	}
	wantState("STOPPING=1")
	awaitLog(t, node, "cluster-id=5", "the nearest is WAKUROUTER_LOG_LEVEL")
}
