package serve

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport/rln"
)

// rlnRootsFile is in the data directory.
const rlnRootsFile = "rln-roots.json"

// parseHex takes so many bytes, with or without 0x, in either case.
func parseHex(text []byte, size int) ([]byte, error) {
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0x"))
	if err != nil || len(raw) != size {
		return nil, fmt.Errorf("is not %d hex digits", 2*size) // the text may be a URL, given to the wrong flag
	}
	return raw, nil
}

// keyHash is a SHA-256 in hex.
type keyHash string

func (h *keyHash) UnmarshalText(text []byte) error {
	raw, err := parseHex(text, sha256.Size)
	*h = keyHash(hex.EncodeToString(raw))
	return err
}

// contractAddress is zero if none is given.
type contractAddress [20]byte

func (a *contractAddress) UnmarshalText(text []byte) error {
	if *a = (contractAddress{}); len(text) == 0 {
		return nil
	}
	raw, err := parseHex(text, len(a))
	copy(a[:], raw)
	return err
}

func (a contractAddress) String() string {
	if a == (contractAddress{}) {
		return ""
	}
	return "0x" + hex.EncodeToString(a[:])
}

// chainID is zero if none is given. Wallets show one in decimal, and endpoints in hex.
type chainID uint64

func (c *chainID) UnmarshalText(text []byte) error {
	if *c = 0; len(text) == 0 {
		return nil
	}
	base := 10
	digits, isHex := strings.CutPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0x")
	if isHex {
		base = 16
	}
	id, err := strconv.ParseUint(digits, base, 64)
	if *c = chainID(id); err != nil || id == 0 {
		return errors.New("is not a chain id such as 59141")
	}
	return nil
}

func (c chainID) String() string {
	if c == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(c), 10)
}

// rlnConfig is nil if RLN is off.
func (s *Settings) rlnConfig() (*rln.Config, error) {
	r := s.RLN
	if !r.On {
		return nil, nil
	}
	url, err := textfile.Secret("rln-rpc-url", string(r.URL), r.URLFile)
	if err != nil {
		return nil, err
	}
	if lacking := r.lacking(url); len(lacking) > 0 {
		return nil, fmt.Errorf("rln is on, and needs %s: see docs/network.md", strings.Join(lacking, " and "))
	}
	key, err := rln.ReadKey(string(r.KeyFile), string(r.KeySHA256))
	if err != nil {
		return nil, fmt.Errorf("rln-key-file: %w", err)
	}
	config := &rln.Config{
		Key: key, URL: url, ChainID: uint64(r.ChainID), Contract: r.Contract, Epoch: r.Epoch.value.Std(),
		RootsFile: filepath.Join(string(s.Node.DataDir), rlnRootsFile),
	}
	return config, config.Validate()
}

func (r rlnSettings) lacking(url string) (settings []string) {
	if r.KeyFile == "" {
		settings = append(settings, "rln-key-file (zerokit's rln_final.arkzkey)")
	}
	if url == "" {
		settings = append(settings, "rln-rpc-url (a JSON-RPC endpoint of the contract's chain)")
	}
	if r.Contract == (contractAddress{}) {
		settings = append(settings, "rln-contract")
	}
	if r.ChainID == 0 {
		settings = append(settings, "rln-chain-id")
	}
	return settings
}

// isUnused reports whether the operator has prepared for RLN, and not turned it on.
func (r rlnSettings) isUnused() bool {
	return !r.On && (r.KeyFile != "" || r.URL != "" || r.URLFile != "")
}

// plugRLN comes before the node, which must never take a message unchecked.
func (p *process) plugRLN() (err error) {
	config := p.plan.rln
	if config == nil {
		return nil
	}
	config.Logger = p.log
	if p.rln, err = rln.New(*config); err != nil {
		return err
	}
	network := &p.plan.node.Network
	network.Validators = append(network.Validators, p.rln.Validator())
	return p.metrics.Register(p.rln.Metrics())
}

// followRLN comes after the node, which supervises the work and holds the directory that it writes to.
func (p *process) followRLN() error {
	if p.rln == nil {
		return nil
	}
	p.node.Watch(p.rln.Warnings)
	p.supervise("rln-roots", p.rln.Run)
	return nil
}
