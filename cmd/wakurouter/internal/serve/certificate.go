package serve

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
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
