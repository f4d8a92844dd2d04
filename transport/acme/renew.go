package acme

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"time"
)

const (
	// adviceEvery is how often the authority is asked whether to renew early.
	adviceEvery = 6 * time.Hour
	// shortLife is that below which a certificate is renewed at half time, and not at two thirds.
	shortLife = 10 * 24 * time.Hour
	saveEvery = 10 * time.Second

	// The wait after a failure doubles. It is longer after a refusal, since an authority counts
	// those: Let's Encrypt allows five failed checks at once, and five more in an hour.
	firstRetry, lastRetry               = time.Second, 10 * time.Minute
	firstRefusedRetry, lastRefusedRetry = time.Minute, time.Hour
)

// Run gets a certificate if there is none, and renews it, until ctx ends. Start it once the node listens.
func (k *Keeper) Run(ctx context.Context) {
	defer k.authority.client.HTTPClient.CloseIdleConnections()
	for k.awaitDue(ctx) && k.renew(ctx) {
		// A wrong clock, or an authority that always advises renewal, must not make this a busy loop.
		if !k.sleep(ctx, min(lifeOf(k.current.Load().Leaf)/3, adviceEvery)) {
			return
		}
	}
}

func lifeOf(leaf *x509.Certificate) time.Duration {
	return max(leaf.NotAfter.Sub(leaf.NotBefore), 3*time.Second)
}

func dueAt(leaf *x509.Certificate) time.Time {
	life := lifeOf(leaf)
	if life < shortLife {
		return leaf.NotAfter.Add(-life / 2)
	}
	return leaf.NotAfter.Add(-life / 3)
}

// awaitDue returns false if ctx ends before it is time for a new certificate.
func (k *Keeper) awaitDue(ctx context.Context) bool {
	current := k.current.Load()
	if current == nil {
		return true
	}
	for {
		due := k.advisedDue(ctx, current.Leaf)
		if wait := time.Until(due); wait <= adviceEvery {
			return k.sleep(ctx, wait)
		} else if !k.sleep(ctx, adviceEvery) {
			return false
		}
	}
}

// advisedDue lets the authority bring a renewal forward, and never put one off.
func (k *Keeper) advisedDue(ctx context.Context, leaf *x509.Certificate) time.Time {
	due := dueAt(leaf)
	ctx, cancel := context.WithDeadline(ctx, due)
	defer cancel()
	advised, err := k.authority.advice(ctx, leaf)
	if err != nil {
		k.config.Logger.Debug("the certificate authority gave no advice on when to renew", "error", err)
	} else if advised.Before(due) {
		return advised
	}
	return due
}

// renew tries until it has a new certificate, and returns false if ctx ends first.
func (k *Keeper) renew(ctx context.Context) bool {
	var replaces *x509.Certificate
	if current := k.current.Load(); current != nil {
		replaces = current.Leaf
	}
	for wait := time.Duration(0); k.sleep(ctx, wait); {
		issued, err := k.obtain(ctx, replaces)
		if err == nil {
			k.save(issued)
			k.current.Store(issued)
			k.failure.Store(nil)
			k.config.Logger.Info("got a certificate", "domain", k.config.Domain, "expires", issued.Leaf.NotAfter, "renewal", dueAt(issued.Leaf))
			return true
		}
		if ctx.Err() != nil {
			break
		}
		if isRefusal(err) {
			replaces = nil // the authority may not know it for this account's
		}
		wait = retryAfter(wait, err)
		k.failure.Store(&err)
		k.config.Logger.Warn("cannot get a certificate", "domain", k.config.Domain, "error", fmt.Sprintf("%.600v", err), "retry_in", wait)
	}
	return false
}

func retryAfter(previous time.Duration, cause error) time.Duration {
	if isRefusal(cause) {
		return min(max(2*previous, firstRefusedRetry), lastRefusedRetry)
	}
	return min(max(2*previous, firstRetry), lastRetry)
}

func (k *Keeper) obtain(ctx context.Context, replaces *x509.Certificate) (*tls.Certificate, error) {
	accountKey, err := k.files.accountKey()
	if err != nil {
		return nil, err
	}
	key, keyPEM, err := newKey()
	if err != nil {
		return nil, err
	}
	chain, err := k.authority.order(ctx, accountKey, key, replaces)
	if err != nil {
		return nil, err
	}
	return parseCertificate(append(keyPEM, chain...), k.config.Domain)
}

func (k *Keeper) save(certificate *tls.Certificate) {
	if err := k.files.saveCertificate(certificate); err != nil {
		k.unsaved.Store(&err)
	} else {
		k.unsaved.Store(nil)
	}
}

// sleep returns false if ctx ends first. Meanwhile it tries again to save a certificate that is not on disk.
func (k *Keeper) sleep(ctx context.Context, duration time.Duration) bool {
	over := time.After(duration)
	for {
		var saveAgain <-chan time.Time
		if k.unsaved.Load() != nil {
			saveAgain = time.After(saveEvery)
		}
		select {
		case <-saveAgain:
			k.save(k.current.Load())
		case <-over:
			return ctx.Err() == nil
		case <-ctx.Done():
			return false
		}
	}
}
