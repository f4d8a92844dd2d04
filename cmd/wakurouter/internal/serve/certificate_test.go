package serve

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"math/big"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// issue returns a certificate that has just expired, and its key.
func issue(t *testing.T, serial int64) (certPEM, keyPEM []byte) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: time.Now().Add(-time.Hour)}
	cert, err := x509.CreateCertificate(nil, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}

func TestARenewedCertificateIsTakenOnceWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cert, key := issue(t, 1)
		certFile, keyFile := writeFile(t, "\ufeff"+string(cert)), writeFile(t, string(key))
		var log strings.Builder
		config, err := loadCertificate(textfile.Path(certFile), textfile.Path(keyFile), slog.New(slog.NewTextHandler(&log, nil)))
		must(t, err)
		wantSerial := func(want int64) {
			t.Helper()
			time.Sleep(certificateRecheck)
			served, err := config.GetCertificate(nil)
			must(t, err)
			if got := served.Leaf.SerialNumber.Int64(); got != want {
				t.Errorf("serving certificate %d, want %d", got, want)
			}
		}

		cert, key = issue(t, 2)
		must(t, os.WriteFile(certFile, cert, 0o600))
		wantSerial(1)
		wantSerial(1)
		must(t, os.WriteFile(keyFile, key, 0o600))
		wantSerial(2)
		if strings.Count(log.String(), "has expired") != 1 || strings.Count(log.String(), "keeping the TLS certificate") != 1 {
			t.Errorf("want one warning of each kind:\n%s", &log)
		}
	})
}

func TestACertificateNearItsEndIsAWarning(t *testing.T) {
	const day = 24 * time.Hour
	for _, c := range []struct {
		life, left time.Duration
		want       string
	}{
		{90 * day, 29 * day, ""}, {90 * day, 13 * day, "renew it"}, {6 * day, 2 * day, ""}, {6 * day, day / 2, "renew it"}, {90 * day, -day, "expired"},
	} {
		leaf := &x509.Certificate{NotBefore: time.Now().Add(c.left - c.life), NotAfter: time.Now().Add(c.left)}
		warnings := certificateWarnings(&tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &tls.Certificate{Leaf: leaf}, nil
		}})
		if (len(warnings) > 0) != (c.want != "") || c.want != "" && !strings.Contains(warnings[0].Text, c.want) {
			t.Errorf("with %v left of %v: got %v, want %q", c.left, c.life, warnings, c.want)
		}
	}
}
