package serve

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/messages"
)

const certificateRecheck = 10 * time.Second

// certificate follows the operator's files, so that a renewal needs no restart.
type certificate struct {
	certFile, keyFile textfile.Path
	log               *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	checked time.Time
	failing bool
}

func loadCertificate(certFile, keyFile textfile.Path, log *slog.Logger) (*tls.Config, error) {
	c := &certificate{certFile: certFile, keyFile: keyFile, log: log}
	if err := c.load(); err != nil {
		return nil, err
	}
	if leaf := c.current.Leaf; leaf != nil && time.Now().After(leaf.NotAfter) {
		log.Warn("the TLS certificate has expired, so clients will refuse it", "file", certFile, "expired", leaf.NotAfter)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: c.get}, nil
}

func (c *certificate) load() error {
	c.checked = time.Now()
	chain, err := textfile.Read(string(c.certFile))
	if err != nil {
		return fmt.Errorf("tls-cert: %w", err)
	}
	key, err := textfile.Read(string(c.keyFile))
	if err != nil {
		return fmt.Errorf("tls-key: %w", err)
	}
	pair, err := tls.X509KeyPair([]byte(chain), []byte(key))
	if err != nil {
		return fmt.Errorf("%s and %s are not a PEM certificate and its key: %w", c.certFile, c.keyFile, err)
	}
	c.current = &pair
	return nil
}

// certificateWarnings tells when the certificate in use is in the last sixth of its life, or
// the last two weeks. Any renewal is overdue by then.
func certificateWarnings(config *tls.Config) []*messages.Warning {
	pair, err := config.GetCertificate(nil)
	if err != nil || pair.Leaf == nil {
		return nil
	}
	end := pair.Leaf.NotAfter
	switch left := time.Until(end); {
	case left <= 0:
		return []*messages.Warning{messages.Warnf("certificate_ending", "the TLS certificate expired at %s, so clients refuse it", end.Format(time.RFC3339))}
	case left < min(end.Sub(pair.Leaf.NotBefore)/6, 14*24*time.Hour):
		return []*messages.Warning{messages.Warnf("certificate_ending", "the TLS certificate expires at %s: renew it", end.Format(time.RFC3339))}
	}
	return nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= certificateRecheck {
		err := c.load()
		if err != nil && !c.failing {
			c.log.Warn("keeping the TLS certificate in use, since its files cannot be read again", "error", err)
		}
		c.failing = err != nil
	}
	return c.current, nil
}
