package test

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func loadtestRun(t *testing.T, flags string) *harness.Process {
	t.Helper()
	return harness.Run(t, strings.Fields("loadtest --json --peers 10 --publishers 1 --warmup 0 "+flags)...)
}

// loadtestChild waits for the load to begin, and returns the node and its directory.
func loadtestChild(t *testing.T, tester *harness.Process) (procfs.Proc, string) {
	t.Helper()
	harness.Eventually(t, "the load to begin", func() bool { return strings.Contains(tester.Stderr(), "seconds of load") })
	process, found := childOf(t, tester)
	if !found {
		t.Fatal("the tester has no child")
	}
	args, err := process.CmdLine()
	if err != nil {
		t.Fatal(err)
	}
	dir := args[slices.Index(args, "--data-dir")+1]
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return process, dir
}

func childOf(t *testing.T, tester *harness.Process) (procfs.Proc, bool) {
	t.Helper()
	all, err := procfs.AllProcs()
	if err != nil {
		t.Fatal(err)
	}
	for _, process := range all {
		if stat, err := process.Stat(); err == nil && stat.PPID == tester.PID() {
			return process, true
		}
	}
	return procfs.Proc{}, false
}

func loadtestEnded(process procfs.Proc) bool {
	stat, err := process.Stat()
	return err != nil || stat.State == "Z"
}

func TestLoadtestMeasuresItsOwnNode(t *testing.T) {
	t.Parallel()
	report := filepath.Join(t.TempDir(), "report.html")
	tester := loadtestRun(t, "--scenario mix --duration 3s --rate 20 --preload 20 --readers 1 --transport ws --report "+report+" -- --http 127.0.0.1:0")
	if code := tester.Wait(t); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	var result struct {
		Pushes struct{ Delivered int }
		Node   struct {
			CPU float64 `json:"cpu_us_per_push"`
		}
		Samples []struct{ Node map[string]float64 }
	}
	if err := json.Unmarshal([]byte(tester.Stdout()), &result); err != nil {
		t.Fatal(err)
	}
	if result.Pushes.Delivered < 9*60 || result.Node.CPU <= 0 {
		t.Errorf("got %s", tester.Stdout())
	}
	for _, figure := range []string{"memory_bytes", "goroutines", "descriptors", "disk_bytes"} {
		if !slices.ContainsFunc(result.Samples, func(s struct{ Node map[string]float64 }) bool { return s.Node[figure] > 0 }) {
			t.Errorf("no sample has %s", figure)
		}
	}
	if page, err := os.ReadFile(report); err != nil || !strings.Contains(string(page), "Node disk") {
		t.Errorf("no report with a plot of the disk: %v", err)
	}
}

func TestLoadtestPutsItsNodeThroughFaults(t *testing.T) {
	t.Parallel()
	const faults = "--scenario faults --duration 5m --rate 20 --fault-every 2s --away 500ms --restart-every 3s"
	type result struct {
		Failures []string
		Pushes   struct{ Delivered, Lost int }
		Faults   map[string]json.RawMessage
	}
	// A run is interrupted once its node is being replaced for the third time, however slow the machine.
	run := func(t *testing.T, flags string) (got result) {
		t.Parallel()
		tester, seen := loadtestRun(t, faults+flags), map[int]bool{}
		look := time.Tick(200 * time.Millisecond) // reading all of /proc is dear
		for before := range 4 {
			harness.Eventually(t, fmt.Sprint("node number ", before+1), func() bool {
				<-look
				if node, found := childOf(t, tester); found {
					seen[node.PID] = true
				}
				return len(seen) > before
			})
		}
		tester.Terminate(t)
		if err := json.Unmarshal([]byte(tester.Stdout()), &got); err != nil {
			t.Fatal(err)
		}
		for _, kind := range []string{"dead_links", "absences", "sigterm_restarts", "sigkill_restarts"} {
			if count := string(got.Faults[kind]); count == "" || count == "0" {
				t.Errorf("the run had no %s", kind)
			}
		}
		return got
	}
	t.Run("and passes a sound one", func(t *testing.T) {
		got := run(t, " --timeout 30s --queries 5 --preload 20 --readers 1")
		if len(got.Failures) != 1 || !strings.Contains(got.Failures[0], "cut short") || got.Pushes.Delivered == 0 || got.Faults["catch_up"] == nil {
			t.Errorf("got %+v, and faults %s", got.Failures, got.Faults)
		}
	})
	t.Run("and fails one that sends at most once", func(t *testing.T) {
		if got := run(t, " --timeout 2s -- --at-most-once"); got.Pushes.Lost == 0 || len(got.Failures) < 2 {
			t.Errorf("got %+v and %q", got.Pushes, got.Failures)
		}
	})
}

func TestLoadtestEndsItsNode(t *testing.T) {
	t.Parallel()
	t.Run("when told to stop", func(t *testing.T) {
		t.Parallel()
		tester := loadtestRun(t, "--duration 5m")
		node, dir := loadtestChild(t, tester)
		if code := tester.Terminate(t); code != 1 || !strings.Contains(tester.Stdout(), `"lost":0`) || !strings.Contains(tester.Stderr(), "cut short") {
			t.Errorf("exit code %d, with %s", code, tester.Stdout())
		}
		if _, err := os.Stat(dir); err == nil || !loadtestEnded(node) {
			t.Error("the node or its directory is left")
		}
	})
	t.Run("when killed", func(t *testing.T) {
		t.Parallel()
		tester := loadtestRun(t, "--duration 5m")
		node, _ := loadtestChild(t, tester)
		tester.Kill()
		harness.Eventually(t, "the node to end", func() bool { return loadtestEnded(node) })
	})
}

func TestLoadtestReportsTheEndOfItsNode(t *testing.T) {
	t.Parallel()
	tester := loadtestRun(t, "--duration 5m")
	node, _ := loadtestChild(t, tester)
	if err := syscall.Kill(node.PID, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	if code := tester.Wait(t); code != 1 || !strings.Contains(tester.Stderr(), "the node ended with signal: killed") {
		t.Errorf("exit code %d", code)
	}
}

func TestLoadtestExplainsWhatStopsIt(t *testing.T) {
	t.Parallel()
	for script, cause := range map[string]string{
		`ulimit -n 200; "$0" loadtest --peers 500`: "the limit is 200: raise it with `ulimit -n 2064`",
		`"$0" loadtest -- --no-such-flag`:          "--no-such-flag",
	} {
		output, err := exec.Command("sh", "-c", script, harness.Binary(t)).CombinedOutput()
		if err == nil || !strings.Contains(string(output), cause) {
			t.Errorf("%s: got %v and %s", script, err, output)
		}
	}
}

func TestLoadtestGivesAdviceOnOpenFilesThatWorks(t *testing.T) {
	t.Parallel()
	run := func(limit, peers string) (string, error) {
		script := `ulimit -n $1; "$0" loadtest --peers $2 --publishers 4 --warmup 0 --rate 1 --duration 1s --timeout 1m --quiet`
		output, err := exec.Command("sh", "-c", script, harness.Binary(t), limit, peers).CombinedOutput()
		return string(output), err
	}
	refusal, _ := run("160", "100")
	advice := regexp.MustCompile("`ulimit -n (\\d+)`, or lower --peers to (\\d+)").FindStringSubmatch(refusal)
	if advice == nil {
		t.Fatalf("got %s", refusal)
	}
	for limit, peers := range map[string]string{advice[1]: "100", "160": advice[2]} {
		if output, err := run(limit, peers); err != nil || !strings.Contains(output, peers+" delivered, 0 lost") {
			t.Errorf("%s peers under a limit of %s: got %v and %s", peers, limit, err, output)
		}
	}
}

func TestLoadtestRampsUpToTheNodesLimit(t *testing.T) {
	t.Parallel()
	tester := loadtestRun(t, "--ramp peers --peers 4 --duration 200ms --max-p99 1m --timeout 1m -- --max-subscribers 6")
	code := tester.Wait(t)
	var result struct {
		Plan struct{ Peers int }
		Ramp struct {
			Highest       int
			Limit, Reason string
		}
	}
	if err := json.Unmarshal([]byte(tester.Stdout()), &result); err != nil {
		t.Fatal(err)
	}
	if ramp := result.Ramp; code != 0 || ramp.Highest != 6 || result.Plan.Peers != 6 || ramp.Limit != "node" || !strings.Contains(ramp.Reason, "at 7 peers") {
		t.Errorf("exit code %d, with %+v", code, result)
	}
}

func TestLoadtestSaysWhatItTestedAndKeepsItsSecrets(t *testing.T) {
	t.Parallel()
	source, dir := httptest.NewTLSServer(nil), t.TempDir() // for its certificate
	defer source.Close()
	key, err := x509.MarshalPKCS8PrivateKey(source.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	certFile, keyFile := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	for name, block := range map[string]*pem.Block{certFile: {Type: "CERTIFICATE", Bytes: source.Certificate().Raw}, keyFile: {Type: "PRIVATE KEY", Bytes: key}} {
		if err := os.WriteFile(name, pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const token = "a-token-that-is-secret"
	flags := "--listen /ip4/127.0.0.1/tcp/0/wss --tls-cert " + certFile + " --tls-key " + keyFile + " --max-subscribers 77 --http-token " + token
	node := harness.Serve(t, strings.Fields(flags)...)
	if tester := loadtestRun(t, "--node "+node.WS); tester.Wait(t) != 1 || !strings.Contains(tester.Stderr(), "--ca-file") {
		t.Errorf("without the authority: %s", tester.Stderr())
	}
	version := harness.Run(t, "--version")
	version.Wait(t)

	var reports []string
	for _, which := range []string{
		fmt.Sprintf("--node %s --pid %d --metrics %s", node.WS, node.PID(), strings.Replace(node.HTTP, "//", "//:"+token+"@", 1)),
		"--transport ws -- " + flags,
	} {
		report := filepath.Join(t.TempDir(), "report.html")
		tester := loadtestRun(t, "--duration 200ms --timeout 1m --ca-file "+certFile+" --report "+report+" "+which)
		code := tester.Wait(t)
		var result struct {
			Tester, Node struct {
				Version string
				Flags   []string
			}
		}
		page, err := os.ReadFile(report)
		if code != 0 || err != nil || json.Unmarshal([]byte(tester.Stdout()), &result) != nil {
			t.Fatalf("exit code %d, and %v", code, err)
		}
		if want := strings.Fields(version.Stdout())[1]; result.Tester.Version != want || result.Node.Version != want ||
			!slices.Contains(result.Node.Flags, "--max-subscribers=77") || !strings.Contains(string(page), "--http-token=(hidden)") {
			t.Errorf("got %+v", result)
		}
		if strings.Contains(tester.Stdout()+tester.Stderr()+string(page), token) {
			t.Error("the token is shown")
		}
		reports = append(reports, report)
	}
	if both := harness.Run(t, "loadtest", "--compare", reports[0], reports[1]); both.Wait(t) != 0 || !strings.Contains(both.Stdout(), "push p99") {
		t.Errorf("comparing the reports gave %s%s", both.Stdout(), both.Stderr())
	}
}

func TestLoadtestKeepsTheEnvironmentFromItsNode(t *testing.T) {
	t.Parallel()
	tester := exec.Command(harness.Binary(t), "loadtest", "--peers", "1", "--warmup", "0", "--duration", "200ms")
	tester.Env = append(os.Environ(), "WAKUROUTER_STORE=nonsense")
	if output, err := tester.CombinedOutput(); err != nil || !strings.Contains(string(output), "1 delivered, 0 lost") {
		t.Errorf("got %v and %s", err, output)
	}
}
