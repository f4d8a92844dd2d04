package operating

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// Loopback is exempt from limits, so clients need other addresses. One that dials any of these also comes from it.
const greedy, modest = "192.0.2.1", "192.0.2.2"

func inOwnNetwork(t *testing.T) bool {
	t.Helper()
	return harness.InOwnNetwork(t, []string{greedy, modest}, harness.BinaryVariable+"="+harness.Binary(t))
}

func read(t *testing.T, path ...string) []byte {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return text
}

// selfSigned returns the files of a certificate for every address of the test's network, and of its key.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().AddDate(1, 0, 0), IPAddresses: []net.IP{net.ParseIP("127.0.0.1"), net.ParseIP(greedy), net.ParseIP(modest)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	return writeFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))),
		writeFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})))
}

// runServer starts another program, without privileges, and waits until it listens on each address.
func runServer(t *testing.T, command *exec.Cmd, addresses ...string) (stop func()) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	command.Stdout, command.Stderr = log, log
	command.SysProcAttr = &syscall.SysProcAttr{
		Pdeathsig:   syscall.SIGTERM,
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getgid(), Size: 1}},
	}
	must(t, command.Start())
	stop = func() {
		_ = command.Process.Signal(syscall.SIGTERM) // it may have ended already
		_ = command.Wait()
	}
	t.Cleanup(func() {
		if stop(); t.Failed() {
			text, _ := os.ReadFile(log.Name())
			t.Logf("%s said:\n%s", command.Path, text[max(0, len(text)-3000):])
		}
	})
	for _, address := range addresses {
		harness.Eventually(t, command.Path+" to listen", func() bool {
			conn, err := net.Dial("tcp", address)
			return err == nil && conn.Close() == nil
		})
	}
	return stop
}

// awaitWarning waits until health has each part.
func awaitWarning(t *testing.T, node *harness.Served, parts ...string) {
	t.Helper()
	for _, part := range parts {
		harness.Eventually(t, part+" in health", func() bool {
			_, health := request{url: node.HTTP + "/health"}.do(t)
			return strings.Contains(health, part)
		})
	}
}
