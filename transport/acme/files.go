package acme

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/wakurouter/wakurouter/transport/internal/wholefile"
)

// files are plain PEM. A certificate shares one with its key, so that a crash cannot part them.
type files struct{ account, certificate string }

// filesIn keeps each authority's files apart, so that a certificate of a trial is not served after it.
func filesIn(dir string, directory *url.URL, domain string) files {
	name := regexp.MustCompile(`[^a-z0-9.]+`).ReplaceAllString(strings.ToLower(directory.Host+directory.Path), "-")
	dir = filepath.Join(dir, strings.Trim(name, "-."))
	return files{filepath.Join(dir, "account.key"), filepath.Join(dir, domain+".pem")}
}

// loadCertificate returns nil if there is none.
func (f files) loadCertificate(domain string) (*tls.Certificate, error) {
	text, err := os.ReadFile(f.certificate)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	certificate, err := parseCertificate(text, domain)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.certificate, err)
	}
	return certificate, nil
}

func parseCertificate(keyAndChain []byte, domain string) (*tls.Certificate, error) {
	certificate, err := tls.X509KeyPair(keyAndChain, keyAndChain)
	if err != nil {
		return nil, err
	}
	if err := certificate.Leaf.VerifyHostname(domain); err != nil {
		return nil, err
	}
	return &certificate, nil
}

func (f files) saveCertificate(certificate *tls.Certificate) error {
	text, err := encodeKey(certificate.PrivateKey)
	if err != nil {
		return err
	}
	for _, link := range certificate.Certificate {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: link})...)
	}
	return replaceFile(f.certificate, text)
}

// accountKey makes one if there is none. A damaged one is left for the operator, since a CAA record may name its account.
func (f files) accountKey() (crypto.Signer, error) {
	text, err := os.ReadFile(f.account)
	if errors.Is(err, os.ErrNotExist) {
		key, text, err := newKey()
		if err != nil {
			return nil, err
		}
		return key, replaceFile(f.account, text)
	} else if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // an error gives no key
		if key, is := parsed.(crypto.Signer); is {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is not a PKCS #8 key in PEM: restore it, or delete it to open a new account", f.account)
}

func newKey() (crypto.Signer, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	text, err := encodeKey(key)
	return key, text, err
}

func encodeKey(key crypto.PrivateKey) ([]byte, error) {
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}), err
}

func replaceFile(name string, text []byte) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	return wholefile.Write(name, text)
}
