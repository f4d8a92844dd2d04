// Package acme gets a certificate for the node's domain from a certificate authority (RFC 8555), and
// renews it. The authority checks the domain by TLS on port 443 (RFC 8737), so that port must lead
// to a listener that has the Keeper's TLSConfig.
package acme

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mholt/acmez/v3"
	"golang.org/x/net/idna"

	"github.com/wakurouter/wakurouter/messages"
)

// DefaultURL is the directory of Let's Encrypt.
const DefaultURL = "https://acme-v02.api.letsencrypt.org/directory"

// Config sets up a Keeper. Domain and Dir are required. Running one accepts the authority's terms of service.
type Config struct {
	// Domain is the name to certify.
	Domain string
	// Dir keeps the account's key and the certificate, apart for each authority.
	Dir string
	// URL is the authority's directory. Empty means DefaultURL.
	URL string
	// RootCAs vouch for the authority's own HTTPS server. Nil means the system's.
	RootCAs *x509.CertPool
	// Email is given to the authority as the account's contact. Empty means none.
	Email string
	// Profile is the kind of certificate, by the authority's name for it. Empty means its default.
	Profile string
	// Logger is told of each certificate and each failure. Nil means no logs.
	Logger *slog.Logger
}

// Keeper holds a domain's certificate, and keeps it current while Run runs.
type Keeper struct {
	config    Config
	files     files
	authority *authority
	current   atomic.Pointer[tls.Certificate]
	// failure is why the latest order failed, and unsaved why current is not on disk. Each is nil if all is well.
	failure, unsaved atomic.Pointer[error]
}

// New reads the certificate of an earlier run, if there is one. It writes nothing, and contacts nobody.
func New(config Config) (*Keeper, error) {
	domain, err := ParseDomain(config.Domain)
	if err != nil {
		return nil, err
	}
	config.Domain, config.URL, config.Logger = domain, cmp.Or(config.URL, DefaultURL), cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	directory, err := url.Parse(config.URL)
	switch {
	case err != nil || directory.Scheme != "https" || directory.Host == "":
		return nil, fmt.Errorf("the ACME directory %.200q is not an https:// URL", config.URL)
	case config.Dir == "":
		return nil, errors.New("ACME needs a directory for its keys")
	}
	k := &Keeper{config: config, files: filesIn(config.Dir, directory, domain), authority: newAuthority(config)}
	saved, err := k.files.loadCertificate(domain)
	if err != nil {
		config.Logger.Warn("the saved certificate cannot be used, so the node will ask for another", "error", err)
	}
	k.current.Store(saved)
	return k, nil
}

// ParseDomain returns a domain name as a certificate has it: in lower-case ASCII, with no final dot.
func ParseDomain(text string) (string, error) {
	strict := idna.New(idna.MapForLookup(), idna.VerifyDNSLength(true))
	domain, err := strict.ToASCII(strings.TrimSuffix(strings.TrimSpace(text), "."))
	if _, notIP := netip.ParseAddr(domain); err != nil || notIP == nil || !strings.Contains(domain, ".") || strings.HasSuffix(domain, ".") {
		return "", fmt.Errorf("%.200q is not a domain name such as node.example, with no scheme, port or wildcard", text)
	}
	return domain, nil
}

// TLSConfig serves the latest certificate, and answers the authority's check. Until there is a
// certificate, other handshakes fail at once: no client can make the node contact the authority.
func (k *Keeper) TLSConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			if current := k.current.Load(); current != nil {
				return current, nil
			}
			return nil, errors.New("the node has no certificate yet")
		},
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			proof := k.authority.challenge.proof.Load()
			if proof == nil || !slices.Contains(hello.SupportedProtos, acmez.ACMETLS1Protocol) {
				return nil, nil
			}
			return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{*proof}, NextProtos: []string{acmez.ACMETLS1Protocol}}, nil
		},
	}
}

// Warnings tells while there is no certificate, and why one could not be had, renewed or saved.
// It suits supervisor.Node.Watch.
func (k *Keeper) Warnings() (warnings []*messages.Warning) {
	current, failure := k.current.Load(), k.failure.Load()
	switch {
	case current == nil && failure == nil:
		warnings = append(warnings, messages.Warnf("certificate_missing", "there is no certificate for %s yet: the node is asking %s", k.config.Domain, k.config.URL))
	case current == nil:
		warnings = append(warnings, messages.Warnf("certificate_missing", "there is no certificate for %s, so browsers cannot connect: %.600v", k.config.Domain, *failure))
	case failure != nil:
		warnings = append(warnings, messages.Warnf("certificate_not_renewed", "the certificate for %s, good until %s, could not be renewed: %.600v",
			k.config.Domain, current.Leaf.NotAfter.Format(time.RFC3339), *failure))
	}
	if unsaved := k.unsaved.Load(); unsaved != nil {
		warnings = append(warnings, messages.Warnf("certificate_unsaved", "the certificate is in use but not on disk, so a restart would ask for another: %v", *unsaved))
	}
	return warnings
}
