package acme

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/mholt/acmez/v3"
	rfc "github.com/mholt/acmez/v3/acme"
)

const (
	requestTimeout = 30 * time.Second
	orderTimeout   = 5 * time.Minute
)

// authority is the node's side of ACME.
type authority struct {
	config    Config
	client    acmez.Client
	challenge challenge
}

func newAuthority(config Config) *authority {
	a := &authority{config: config}
	web := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: config.RootCAs}, IdleConnTimeout: requestTimeout}
	a.client = acmez.Client{
		Client:           &rfc.Client{Directory: config.URL, UserAgent: "wakurouter", HTTPClient: &http.Client{Transport: web, Timeout: requestTimeout}},
		ChallengeSolvers: map[string]acmez.Solver{rfc.ChallengeTypeTLSALPN01: &a.challenge},
	}
	return a
}

// order returns the PEM chain of a new certificate for a key. Replaces may be nil.
func (a *authority) order(ctx context.Context, accountKey, key crypto.Signer, replaces *x509.Certificate) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	directory, err := a.client.GetDirectory(ctx)
	if err != nil {
		return nil, err
	}
	account := rfc.Account{PrivateKey: accountKey, TermsOfServiceAgreed: true}
	if a.config.Email != "" {
		account.Contact = []string{"mailto:" + a.config.Email}
	}
	if account, err = a.client.NewAccount(ctx, account); err != nil { // a known key gets its old account
		return nil, err
	}
	request, err := acmez.NewCSR(key, []string{a.config.Domain})
	if err != nil {
		return nil, err
	}
	order, err := acmez.OrderParametersFromCSR(account, request)
	if err != nil {
		return nil, err
	}
	if order.Profile = a.config.Profile; directory.RenewalInfo != "" {
		order.Replaces = replaces // which frees the order from rate limits
	}
	chains, err := a.client.ObtainCertificate(ctx, order)
	if err != nil {
		return nil, a.explain(err)
	} else if len(chains) == 0 {
		return nil, errors.New("the authority sent no certificate")
	}
	return chains[0].ChainPEM, nil
}

// explain puts first what the operator can do about a failed check of the domain.
func (a *authority) explain(err error) error {
	switch problem, _ := errors.AsType[rfc.Problem](err); problem.Type {
	case rfc.ProblemTypeConnection, rfc.ProblemTypeDNS, rfc.ProblemTypeTLS, rfc.ProblemTypeUnauthorized:
		return fmt.Errorf("port 443 of %s must lead to this node's /wss address, and the authority says: %w", a.config.Domain, problem)
	}
	return err
}

// isRefusal tells an authority that has said no from one that could not answer.
func isRefusal(err error) bool {
	problem, is := errors.AsType[rfc.Problem](err)
	return is && problem.Status < http.StatusInternalServerError
}

// advice returns when the authority would have a certificate renewed (RFC 9773). That is
// how it tells of one that it is about to revoke.
func (a *authority) advice(ctx context.Context, leaf *x509.Certificate) (time.Time, error) {
	info, err := a.client.GetRenewalInfo(ctx, leaf)
	return info.SelectedTime, err
}

// challenge holds the certificate that proves the domain to be the node's, while the authority looks for it.
type challenge struct {
	proof atomic.Pointer[tls.Certificate]
}

// Present implements acmez.Solver.
func (c *challenge) Present(_ context.Context, asked rfc.Challenge) error {
	proof, err := acmez.TLSALPN01ChallengeCert(asked)
	c.proof.Store(proof)
	return err
}

// CleanUp implements acmez.Solver.
func (c *challenge) CleanUp(context.Context, rfc.Challenge) error {
	c.proof.Store(nil)
	return nil
}
