// Package rln checks the rate-limit proofs of RLN v2 (17/WAKU2-RLN-RELAY), by the rule of
// nwaku from v0.38, against the memberships in a contract. It makes no proofs.
//
// This is the only package that links gnark-crypto.
package rln

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/rln/internal/chain"
)

// DefaultEpoch is that of The Waku Network.
const DefaultEpoch = 10 * time.Minute

// Config describes a network's RLN. All its nodes must agree on the key, chain, contract and epoch.
type Config struct {
	// Key comes from ReadKey.
	Key *Key
	// URL is that of a JSON-RPC endpoint of the chain, over http or https. No log line,
	// error or warning holds any part of it.
	URL string
	// ChainID is the chain that the endpoint must be on.
	ChainID uint64
	// Contract is the address of the contract that keeps the memberships.
	Contract [20]byte
	// Epoch is the time for which a member has its quota, in whole seconds. Zero means DefaultEpoch.
	Epoch time.Duration
	// RootsFile keeps the contract's recent roots for the next run. Empty means that none does.
	RootsFile string
	// Logger takes the logs. Nil means none.
	Logger *slog.Logger
}

// Validate returns the error that New would.
func (c Config) Validate() error {
	u, err := url.Parse(c.URL)
	switch {
	case c.Key == nil || c.Key.verifying == nil:
		return errors.New("RLN needs a verifying key")
	case err == nil && (u.Scheme == "ws" || u.Scheme == "wss"):
		return errors.New("the URL of the RLN endpoint is for WebSocket: give its http:// or https:// URL")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(c.URL, " #"):
		return errors.New("the URL of the RLN endpoint is not of the form https://HOST/PATH, with any space, # or % inside a part percent-encoded")
	case c.ChainID == 0 || c.Contract == [20]byte{}:
		return errors.New("RLN needs a chain id and the address of a contract")
	case c.Epoch < 0 || c.Epoch%time.Second != 0:
		return fmt.Errorf("an RLN epoch is a whole number of seconds, not %v", c.Epoch)
	}
	return nil
}

// Checker holds what it takes to judge proofs: the roots, and the nullifiers that have been used.
// Its methods may be called concurrently, except that one Run must end before the next begins.
type Checker struct {
	key        *Key
	epoch      time.Duration
	roots      *roots
	nullifiers *nullifiers
	refusals   refusals
	metrics    *prometheus.Registry
}

// New starts from the roots in the file, if they can be read. It connects to nothing before Run.
func New(config Config) (*Checker, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	return newChecker(config, chain.NewReader(config.URL, config.ChainID, config.Contract)), nil
}

func newChecker(config Config, from source) *Checker {
	c := &Checker{key: config.Key, epoch: cmp.Or(config.Epoch, DefaultEpoch), metrics: prometheus.NewRegistry()}
	file := rootsFile{name: config.RootsFile, chainID: config.ChainID, contract: fmt.Sprintf("%#x", config.Contract)}
	c.roots = newRoots(from, file, cmp.Or(config.Logger, slog.New(slog.DiscardHandler)), c.metrics)
	c.nullifiers = newNullifiers(c.epoch, maxNullifiers, c.metrics)
	return c
}

// Validator is what a node takes in transport.Config.Validators. It covers every pubsub topic.
func (c *Checker) Validator() messages.Validator {
	return messages.Validator{Name: "rln", MaxAge: forwardFor, Check: c.check, Prove: c.prove}
}

// Run follows the contract until ctx ends. It may be run again, as a supervisor does after a panic.
func (c *Checker) Run(ctx context.Context) { c.roots.follow(ctx) }

// Warnings describes the trouble that lasts. It answers at once.
func (c *Checker) Warnings() []*messages.Warning {
	return slices.Concat(c.roots.warnings(), c.nullifiers.warnings(), c.refusals.warnings())
}

// Metrics is for the caller to register.
func (c *Checker) Metrics() prometheus.Collector { return c.metrics }
