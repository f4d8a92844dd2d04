package operating

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// reloadWith rewrites the file, and waits until the node has taken or refused it.
func reloadWith(t *testing.T, node *harness.Served, file, text string) {
	t.Helper()
	outcomes := func() int {
		return strings.Count(node.Stderr(), "reloaded the settings") + strings.Count(node.Stderr(), "and nothing has changed")
	}
	before := outcomes()
	must(t, os.WriteFile(file, []byte(text), 0o600))
	node.Hangup(t)
	harness.Eventually(t, "the reload", func() bool { return outcomes() > before })
}

func awaitBody(t *testing.T, r request, part string, present bool) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(part, " in ", r.url, " to be ", present), func() bool {
		_, body := r.do(t)
		return strings.Contains(body, part) == present
	})
}

func TestSIGHUPReloadsWhatItCanAndNamesTheRest(t *testing.T) {
	t.Parallel()
	const newToken = "hunter2-hunter2-hunter2"
	first, second := harness.Serve(t, "--store", "off"), harness.Serve(t, "--store", "off")
	file := writeFile(t, "node.toml", fmt.Sprintf("log-level = 'warn'\nhttp-token = %q\npeer = %q", token, first.TCP))
	node := harness.Serve(t, "--store", "off", "--config", file)
	awaitBody(t, request{url: node.HTTP + "/admin/v1/peers", token: token}, peerID(first), true)

	live := fmt.Sprintf("http-token = %q\npeer = %q\n", newToken, second.TCP)
	reloadWith(t, node, file, live+"filter-ttl = '1m'\nmail-password = 'hunter2'")
	peers, health := request{url: node.HTTP + "/admin/v1/peers", token: newToken}, request{url: node.HTTP + "/health", token: newToken}
	wantIn(t, node.Stderr(), "changed=log-level,peer,http-token", `restart" setting=filter-ttl`, `restart" setting=mail-password`)
	request{url: node.HTTP + "/info", token: token}.want(t, 401)
	awaitBody(t, peers, peerID(second), true)
	awaitBody(t, request{url: first.HTTP + "/admin/v1/peers"}, peerID(node), false)
	awaitBody(t, health, "wait for a restart: filter-ttl, mail-password", true)

	for text, cause := range map[string]string{
		"http-token = '" + token + "'\nfilter-tll = '1m'": "unknown key",
		"log-level = 'error'\nhttp-token = 'hunter2'":     "at least 16 characters",
		"": "is empty",
	} {
		reloadWith(t, node, file, text)
		wantIn(t, node.Stderr(), cause)
		peers.want(t, 200, peerID(second))
		awaitBody(t, health, "reload_failed", true)
	}

	spoilt := writeFile(t, "node.toml", "filter-ttl = 1m")
	wantIn(t, wantExit(t, 0, "health", "--timeout", "1m", "--config", spoilt, "--data-dir", node.DataDir).Stdout(), "would not start again", "reload_failed")
	wantExit(t, 2, "health", "--config", spoilt, "--data-dir", t.TempDir())

	reloadWith(t, node, file, "# no token")
	wantIn(t, node.Stderr(), `restart" setting=http-token`)
	request{url: node.HTTP + "/info"}.want(t, 401)

	reloadWith(t, node, file, live)
	awaitBody(t, health, "reload_failed", false)
	awaitBody(t, health, "restart_needed", false)
	if status := node.Terminate(t); status != 0 || strings.Contains(node.Stderr(), "hunter2") {
		t.Errorf("exit status %d, or a secret in the log", status)
	}
}

// certificateSettings names the files of a new certificate.
func certificateSettings(t *testing.T, serial int64) string {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: time.Now().AddDate(1, 0, 0)}
	cert, err := x509.CreateCertificate(nil, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return fmt.Sprintf("tls-cert = %q\ntls-key = %q\n",
		writeFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))),
		writeFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))))
}

func TestSIGHUPTakesACertificateFromOtherFiles(t *testing.T) {
	t.Parallel()
	file := writeFile(t, "node.toml", certificateSettings(t, 1))
	node := harness.Serve(t, "--store", "off", "--config", file, "--http-tls", "--listen", freePort+"/wss")
	reloadWith(t, node, file, certificateSettings(t, 2))
	for _, address := range []string{strings.TrimPrefix(node.HTTP, "https://"), "127.0.0.1:" + strings.Split(node.WS, "/")[4]} {
		conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true})
		must(t, err)
		if serial := conn.ConnectionState().PeerCertificates[0].SerialNumber; serial.Int64() != 2 {
			t.Errorf("%s has certificate %v", address, serial)
		}
		_ = conn.Close()
	}
	wantExit(t, 0, "health", "--timeout", "1m", "--data-dir", node.DataDir)
}

func TestSIGHUPEndsNeitherAStartNorAStop(t *testing.T) {
	t.Parallel()
	pipe := filepath.Join(t.TempDir(), "node.toml")
	must(t, syscall.Mkfifo(pipe, 0o600))
	node := harness.Run(t, "serve", "--config", pipe, "--listen", freePort, "--http", "off")
	var settings *os.File
	harness.Eventually(t, "the start to wait for its settings", func() bool {
		settings, _ = os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0)
		return settings != nil
	})
	node.Hangup(t)
	_, err := settings.WriteString("cluster-id = 5")
	must(t, err)
	must(t, settings.Close())
	awaitLog(t, node, "cluster-id=5", "not a regular file")

	must(t, syscall.Kill(node.PID(), syscall.SIGTERM))
	harness.Eventually(t, "the node to stop", func() bool {
		node.Hangup(t)
		select {
		case <-node.Exited():
			return true
		default:
			return false
		}
	})
	if status := node.Wait(t); status != 0 {
		t.Errorf("exit status %d", status)
	}
}
