package acme

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	rfc "github.com/mholt/acmez/v3/acme"
)

// Nothing here runs a Keeper: test/operating does, against an authority.
const domain, nowhere = "node.example", "https://ca.invalid/dir"

func must[Value any](value Value, err error) Value {
	if err != nil {
		panic(err)
	}
	return value
}

func keyAndChain(name string) []byte {
	key, text, _ := newKey()
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().AddDate(0, 3, 0)}
	signed := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})...)
}

func kinds(k *Keeper) (text string) {
	for _, warning := range k.Warnings() {
		text += warning.GetKind()
	}
	return text
}

func TestADomainAsPeopleTypeIt(t *testing.T) {
	for text, want := range map[string]string{
		"Node.Example.\r\n": domain, "bücher.example": "xn--bcher-kva.example",
		"": "", "localhost": "", "192.0.2.1": "", "*.node.example": "", "https://node.example": "", "node.example:443": "",
		"../node.example": "", "node..example": "", "node.example..": "", "a.example,b.example": "",
	} {
		if got, err := ParseDomain(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q and %v", text, got, err)
		}
	}
}

func TestOnlyAWholeCertificateForTheDomainAndAuthorityIsTakenUp(t *testing.T) {
	whole := keyAndChain(domain)
	for name, test := range map[string]struct {
		text         []byte
		url, warning string
	}{
		"whole":             {whole, nowhere, ""},
		"cut short":         {whole[:len(whole)-50], nowhere, "certificate_missing"},
		"another name":      {keyAndChain("other.example"), nowhere, "certificate_missing"},
		"another authority": {whole, "https://staging.ca.invalid/dir", "certificate_missing"},
	} {
		dir := t.TempDir()
		if err := replaceFile(filepath.Join(dir, "ca.invalid-dir", "node.example.pem"), test.text); err != nil {
			t.Fatal(err)
		}
		k := must(New(Config{Domain: domain, Dir: dir, URL: test.url}))
		if _, err := k.TLSConfig().GetCertificate(&tls.ClientHelloInfo{}); kinds(k) != test.warning || (err == nil) != (test.warning == "") {
			t.Errorf("%s: got %v, and the warning %q", name, err, kinds(k))
		}
	}
}

// The fixture's keys were made for it, and certify nothing.
func TestFilesOfTheFirstLayoutOpen(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/layout-1")); err != nil {
		t.Fatal(err)
	}
	k := must(New(Config{Domain: domain, Dir: dir}))
	served, err := k.TLSConfig().GetCertificate(nil)
	if err != nil || len(served.Certificate) != 2 || kinds(k) != "" {
		t.Fatalf("got %v, and the warning %q", err, kinds(k))
	}
	saved := must(os.ReadFile("testdata/layout-1/acme-v02.api.letsencrypt.org-directory/account.key"))
	if key := must(encodeKey(must(k.files.accountKey()))); string(key) != string(saved) {
		t.Error("the account has another key")
	}
}

func TestADamagedAccountKeyIsNamedAndLeft(t *testing.T) {
	f := must(New(Config{Domain: domain, Dir: t.TempDir(), URL: nowhere})).files
	if err := replaceFile(f.account, []byte("half a key")); err != nil {
		t.Fatal(err)
	}
	if _, err := f.accountKey(); err == nil || !strings.Contains(err.Error(), f.account) || string(must(os.ReadFile(f.account))) != "half a key" {
		t.Errorf("got %v", err)
	}
}

func TestAnUnsavedCertificateWarnsUntilTheDiskTakesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := Config{Domain: domain, Dir: filepath.Join(t.TempDir(), "acme"), URL: nowhere}
		k, issued := must(New(config)), must(parseCertificate(keyAndChain(domain), domain))
		_ = must(os.Create(config.Dir)).Close() // a file is in the directory's way
		k.current.Store(issued)
		if k.save(issued); kinds(k) != "certificate_unsaved" {
			t.Errorf("the warning is %q", kinds(k))
		}
		_ = os.Remove(config.Dir)
		if k.sleep(context.Background(), 2*saveEvery); kinds(k) != "" || kinds(must(New(config))) != "" {
			t.Errorf("the warning is %q, and the file is not there", kinds(k))
		}
	})
}

func TestRenewalLeavesTimeForTrouble(t *testing.T) {
	const day = 24 * time.Hour
	for life, want := range map[time.Duration]time.Duration{90 * day: 30 * day, 45 * day: 15 * day, 160 * time.Hour: 80 * time.Hour} {
		leaf := &x509.Certificate{NotBefore: time.Unix(0, 0), NotAfter: time.Unix(0, 0).Add(life)}
		if left := leaf.NotAfter.Sub(dueAt(leaf)); left != want {
			t.Errorf("of %s, %s are left", life, left)
		}
	}
}

func TestRetriesStayWithinAnAuthoritysLimits(t *testing.T) {
	triesInADay := func(cause error) (tries int) {
		for wait, passed := time.Duration(0), time.Duration(0); passed < 24*time.Hour; passed += wait {
			wait, tries = retryAfter(wait, cause), tries+1
		}
		return tries
	}
	refused, down := triesInADay(rfc.Problem{Status: 403}), triesInADay(errors.New("connection refused"))
	if refused < 24 || refused > 30 || down < 144 || down > 160 || triesInADay(rfc.Problem{Status: 503}) != down {
		t.Errorf("%d tries in a day when refused, and %d when it is down", refused, down)
	}
}
