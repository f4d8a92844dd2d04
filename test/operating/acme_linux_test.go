package operating

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const (
	domain        = "node.example"
	caAddress     = "127.0.0.1:14000"
	caManagement  = "127.0.0.1:15000"
	certificateAt = "acme/127.0.0.1-14000-dir/node.example.pem"
	accountKeyAt  = "acme/127.0.0.1-14000-dir/account.key"
)

// pebbleProgram returns the path of Let's Encrypt's authority for tests, which .ci/run installs.
func pebbleProgram(t *testing.T) string {
	t.Helper()
	cache, _ := os.UserCacheDir() // without one the file is missing
	path := filepath.Join(cache, "wakurouter-tools", "pebble")
	if _, err := os.Stat(path); err != nil {
		harness.Missing(t, "the ACME server pebble is not installed: see .ci/run")
	}
	return path
}

// authority is a Pebble that looks for the domain on port 443 of the address modest.
type authority struct {
	program, certFile, keyFile string
	names                      *harness.NameServer
	web                        *http.Client
	stop                       func()
}

// newAuthority returns nil unless this is the test's run in its own network.
func newAuthority(t *testing.T) *authority {
	t.Helper()
	a := &authority{program: pebbleProgram(t)}
	if !inOwnNetwork(t) {
		return nil
	}
	a.certFile, a.keyFile = selfSigned(t)
	a.names = harness.StartNameServer(t)
	a.names.SetAddress(domain, netip.MustParseAddr(modest))
	a.web = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: poolOf(read(t, a.certFile))}, DisableKeepAlives: true}}
	return a
}

// start runs it anew, with no memory of accounts, and with one kind of certificate that lasts so many seconds.
func (a *authority) start(t *testing.T, seconds int) {
	t.Helper()
	config := fmt.Sprintf(`{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q, "privateKey": %q,
		"tlsPort": 443, "keyAlgorithm": "ecdsa", "profiles": {"only": {"description": "the one kind", "validityPeriod": %d}}}}`,
		caAddress, caManagement, a.certFile, a.keyFile, seconds)
	command := exec.Command(a.program, "-strict", "-config", writeFile(t, "pebble.json", config), "-dnsserver", a.names.Address)
	command.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_AUTHZREUSE=0"}
	a.stop = runServer(t, command, caAddress, caManagement)
}

func (a *authority) serve(t *testing.T, dataDir string, flags ...string) *harness.Served {
	t.Helper()
	return harness.Serve(t, append(flags, "--data-dir", dataDir, "--acme-domain", domain, "--acme-url", "https://"+caAddress+"/dir", "--acme-ca-file", a.certFile)...)
}

func (a *authority) root(t *testing.T) []byte {
	t.Helper()
	return []byte(request{url: "https://" + caManagement + "/roots/0", client: a.web}.want(t, 200))
}

func poolOf(roots []byte) *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(roots)
	return pool
}

// served returns the certificate on port 443, or nil. It must have been good at some time, so that a slow machine passes.
func served(t *testing.T, root []byte) *x509.Certificate {
	t.Helper()
	conn, err := tls.Dial("tcp", modest+":443", &tls.Config{ServerName: domain, InsecureSkipVerify: true})
	if err != nil {
		return nil
	}
	defer conn.Close()
	chain := conn.ConnectionState().PeerCertificates
	options := x509.VerifyOptions{DNSName: domain, Roots: poolOf(root), Intermediates: x509.NewCertPool(), CurrentTime: chain[0].NotBefore}
	for _, link := range chain[1:] {
		options.Intermediates.AddCert(link)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return nil
	}
	return chain[0]
}

// awaitCertificate waits for one that is not the old one, which may be nil.
func awaitCertificate(t *testing.T, root []byte, old *x509.Certificate) (leaf *x509.Certificate) {
	t.Helper()
	harness.Eventually(t, "a new certificate", func() bool {
		leaf = served(t, root)
		return leaf != nil && !leaf.Equal(old)
	})
	return leaf
}

func awaitNoWarning(t *testing.T, node *harness.Served, kind string) {
	t.Helper()
	harness.Eventually(t, "the end of "+kind, func() bool {
		_, health := request{url: node.HTTP + "/health"}.do(t)
		return !strings.Contains(health, kind)
	})
}

const ninetyDays = 90 * 24 * 3600

func TestANodeGetsItsCertificateOnceTheAuthorityIsUpAndKeepsIt(t *testing.T) {
	ca, dir := newAuthority(t), t.TempDir()
	if ca == nil {
		return
	}
	node := ca.serve(t, dir, "--acme-email", "operator@node.example", "--acme-profile", "only")
	wantIn(t, node.Stdout(), "/dns4/node.example/tcp/443/wss/p2p/")
	id := harness.Run(t, "id", "--acme-domain", domain)
	id.Wait(t)
	wantIn(t, id.Stdout(), "/dns4/node.example/tcp/443/wss/p2p/")
	awaitWarning(t, node, "certificate_missing", "connection refused")
	awaitLog(t, node, "cannot get a certificate", "connection refused")

	ca.start(t, ninetyDays)
	root := ca.root(t)
	first := awaitCertificate(t, root, nil)
	awaitNoWarning(t, node, "certificate_")
	for _, name := range []string{certificateAt, accountKeyAt} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode() != 0o600 {
			t.Errorf("%s: got %v, %v", name, info, err)
		}
	}

	// A stock client that checks the chain and the name gets in, and is told the name.
	t.Setenv("SSL_CERT_FILE", writeFile(t, "root.pem", string(root)))
	client := harness.Connect(t, "/ip4/"+modest+"/tcp/443/tls/sni/"+domain+"/ws/p2p/"+filepath.Base(node.TCP))
	subscribe(t, client, "/app/1/chat/text")
	harness.Eventually(t, "the node to announce its name", func() bool {
		return strings.Contains(fmt.Sprint(client.Peerstore().Addrs(client.Node.ID)), "/dns4/node.example/tcp/443/wss")
	})

	// The node asks for advice only about a certificate that it means to keep.
	node.Terminate(t)
	ca.stop()
	backup := t.TempDir()
	if harness.Run(t, "backup", backup, "--data-dir", dir).Wait(t) != 0 || !bytes.Equal(read(t, dir, accountKeyAt), read(t, backup, accountKeyAt)) {
		t.Error("the backup has failed, or lacks the account")
	}
	node = ca.serve(t, backup, "--log-level", "debug")
	if !first.Equal(served(t, root)) {
		t.Error("after a restore, the saved certificate is not served")
	}
	awaitLog(t, node, "gave no advice on when to renew")
	if strings.Contains(node.Stderr(), "cannot get a certificate") {
		t.Error("after a restore, the node asked for another certificate")
	}
}

func TestHealthIDAndReloadWorkWithTheCertificateOfACME(t *testing.T) {
	ca, dir := newAuthority(t), t.TempDir()
	if ca == nil {
		return
	}
	file := writeFile(t, "node.toml", "http-tls = true")
	node := ca.serve(t, dir, "--config", file)
	health := []string{"health", "--timeout", "1m", "--data-dir", dir}
	wantIn(t, wantExit(t, 1, health...).Stderr(), "no HTTPS until the first certificate")
	wantIn(t, wantExit(t, 0, "id", "--data-dir", dir).Stdout(), "/dns4/node.example/tcp/443/wss/p2p/")

	ca.start(t, ninetyDays)
	root := ca.root(t)
	first := awaitCertificate(t, root, nil)
	reloadWith(t, node, file, "http-tls = true\nlog-level = 'debug'")
	if said := wantExit(t, 0, health...).Stdout(); strings.Contains(said, "reload_failed") || strings.Contains(said, "restart_needed") || !first.Equal(served(t, root)) {
		t.Errorf("after a reload the certificate is another, or health says %s", said)
	}
}

func TestAShortLivedCertificateIsRenewedAndAFailureShows(t *testing.T) {
	ca, dir := newAuthority(t), t.TempDir()
	if ca == nil {
		return
	}
	ca.start(t, 4)
	node, root := ca.serve(t, dir), ca.root(t)
	first := awaitCertificate(t, root, nil)
	account := read(t, dir, accountKeyAt)
	awaitCertificate(t, root, first)

	ca.stop()
	awaitWarning(t, node, "certificate_not_renewed", "connection refused", "certificate_ending")
	if served(t, root) == nil || !bytes.Equal(account, read(t, dir, accountKeyAt)) {
		t.Error("the node has dropped its certificate, or changed its account")
	}
	if code := node.Terminate(t); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestACertificateIsRenewedEarlyOnTheAuthoritysAdvice(t *testing.T) {
	ca, dir := newAuthority(t), t.TempDir()
	if ca == nil {
		return
	}
	ca.start(t, ninetyDays)
	node, root := ca.serve(t, dir), ca.root(t)
	first := awaitCertificate(t, root, nil)
	node.Terminate(t)
	advice, err := json.Marshal(map[string]string{
		"Certificate": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: first.Raw})),
		"ARIResponse": `{"suggestedWindow": {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}}`,
	})
	must(t, err)
	request{url: "https://" + caManagement + "/set-renewal-info/", body: string(advice), client: ca.web}.want(t, 200)
	ca.serve(t, dir)
	awaitCertificate(t, root, first)
}

func TestADomainThatLeadsElsewhereIsNamedAsTheCause(t *testing.T) {
	ca := newAuthority(t)
	if ca == nil {
		return
	}
	ca.start(t, ninetyDays)
	node := ca.serve(t, t.TempDir(), "--listen", "/ip4/"+greedy+"/tcp/443/wss")
	awaitWarning(t, node, "certificate_missing", "port 443 of node.example must lead to this node", "acme:error:")
	awaitLog(t, node, "retry_in=1m0s")
}
