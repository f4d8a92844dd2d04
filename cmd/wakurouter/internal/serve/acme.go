package serve

import (
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/mail"
	"path/filepath"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport/acme"
)

const (
	// acmeDir is in the data directory.
	acmeDir = "acme"
	// acmeListen is where an authority looks for the node.
	acmeListen = "/ip4/0.0.0.0/tcp/443/wss"
)

type acmeSettings struct {
	Domain  domainName    `name:"acme-domain" placeholder:"NAME" help:"Get and renew a certificate for this name, accepting the authority's terms, and announce it. Listens on port 443 too, unless a listen address is /wss."`
	Email   string        `name:"acme-email" placeholder:"ADDRESS" help:"Contact to give the authority."`
	URL     string        `name:"acme-url" default:"${acme_url}" placeholder:"URL" help:"The authority's directory."`
	CAFile  textfile.Path `name:"acme-ca-file" placeholder:"FILE" help:"PEM roots that vouch for that URL, in place of the system's."`
	Profile string        `name:"acme-profile" placeholder:"NAME" help:"Kind of certificate, if the authority offers several."`
}

// domainName is empty if none is given.
type domainName string

func (d *domainName) UnmarshalText(text []byte) error {
	if *d = ""; len(text) == 0 {
		return nil
	}
	name, err := acme.ParseDomain(string(text))
	*d = domainName(name)
	return err
}

func (a address) isSecure() bool {
	return strings.Contains(string(a), "/wss") || strings.Contains(string(a), "/tls/")
}

// listenAddresses are those given, and the one that ACME implies.
func (s *Settings) listenAddresses() []address {
	if s.ACME.Domain == "" || slices.ContainsFunc(s.Network.Listen, address.isSecure) {
		return s.Network.Listen
	}
	return append(slices.Clone(s.Network.Listen), acmeListen)
}

// acmeKeeper is nil without a domain.
func (s *Settings) acmeKeeper(log *slog.Logger) (*acme.Keeper, error) {
	a := s.ACME
	if a.Domain == "" {
		return nil, nil
	}
	config := acme.Config{
		Domain: string(a.Domain), Dir: filepath.Join(string(s.Node.DataDir), acmeDir),
		URL: strings.TrimSpace(a.URL), Profile: strings.TrimSpace(a.Profile), Logger: log,
	}
	if a.Email != "" {
		contact, err := mail.ParseAddress(a.Email)
		if err != nil {
			return nil, fmt.Errorf("acme-email %.80q is not an e-mail address", a.Email)
		}
		config.Email = contact.Address
	}
	if a.CAFile != "" {
		roots, err := textfile.Read(string(a.CAFile))
		if err != nil {
			return nil, fmt.Errorf("acme-ca-file: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(roots)) {
			return nil, fmt.Errorf("acme-ca-file %s holds no PEM certificate", a.CAFile)
		}
	}
	return acme.New(config)
}

func (s *Settings) acmeCautions() (cautions []string) {
	a, announce := s.ACME, s.Network.Announce
	switch {
	case a.Domain == "" && (a.Email != "" || a.CAFile != "" || a.Profile != "" || a.URL != acme.DefaultURL):
		cautions = append(cautions, "acme-domain is not set, so the other acme settings are not used")
	case a.Domain != "" && len(announce) > 0 && !slices.ContainsFunc(announce, address.isSecure):
		cautions = append(cautions, fmt.Sprintf("announce replaces all that peers are told, and has no secure address: add /dns4/%s/tcp/443/wss", a.Domain))
	}
	return cautions
}

// keepCertificate comes after the node, which answers the authority's check and holds the directory.
func (p *process) keepCertificate() error {
	if keeper := p.plan.acme; keeper != nil {
		p.node.Watch(keeper.Warnings)
		p.supervise("certificate", keeper.Run)
	}
	return nil
}
