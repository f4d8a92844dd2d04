// Package chain reads the roots of the membership tree from the RLN contract, over JSON-RPC.
package chain

import (
	"context"
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
)

const (
	// timeout bounds a Read, with all its calls.
	timeout = 10 * time.Second
	// askAgainAfter spares the endpoint's quota where the contract has only root().
	askAgainAfter = time.Minute
)

// function is a view of the contract that takes nothing and returns so many words.
type function struct {
	name, selector string
	words          int
}

var (
	recentRoots = function{"getRecentRoots()", "e63337c3", 5}
	currentRoot = function{"root()", "ebf0c717", 1}
)

// Reader is for one goroutine at a time.
type Reader struct {
	url      string
	chainID  uint64
	contract [20]byte
	client   *http.Client
	timeout  time.Duration
	// fellBack is when the contract last answered root() and not getRecentRoots().
	fellBack time.Time
}

// NewReader connects to nothing yet.
func NewReader(url string, chainID uint64, contract [20]byte) *Reader {
	return &Reader{url: url, chainID: chainID, contract: contract, client: newClient(), timeout: timeout}
}

// HangUp closes the connection that is kept between reads.
func (r *Reader) HangUp() { r.client.CloseIdleConnections() }

// Read returns the latest roots, at least one, newest first. It asks for the chain's id
// each time, since what stands behind a URL can change.
func (r *Reader) Read(ctx context.Context) ([]fr.Element, *Fault) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	if fault := r.checkChain(ctx); fault != nil {
		return nil, fault
	}
	if time.Since(r.fellBack) < askAgainAfter {
		return r.roots(ctx, currentRoot)
	}
	roots, fault := r.roots(ctx, recentRoots)
	if fault != nil && slices.Contains([]string{Refused, BadAnswer, NoContract}, fault.Reason) {
		if roots, fault = r.roots(ctx, currentRoot); fault == nil {
			r.fellBack = time.Now()
		}
	}
	return roots, fault
}

func (r *Reader) checkChain(ctx context.Context) *Fault {
	result, fault := r.call(ctx, "eth_chainId", "[]")
	if fault != nil {
		return fault
	}
	digits, isHex := strings.CutPrefix(result, "0x")
	switch id, err := strconv.ParseUint(digits, 16, 64); {
	case !isHex || err != nil:
		return faultf(BadAnswer, "its answer to eth_chainId is not a number")
	case id != r.chainID:
		return faultf(OtherChain, "it is on chain %d, not %d", id, r.chainID)
	}
	return nil
}

func (r *Reader) roots(ctx context.Context, f function) ([]fr.Element, *Fault) {
	result, fault := r.call(ctx, "eth_call", fmt.Sprintf(`[{"to":"0x%x","data":"0x%s"},"latest"]`, r.contract, f.selector))
	switch {
	case fault != nil:
		return nil, fault
	case result == "0x":
		return nil, faultf(NoContract, "it knows no RLN contract at 0x%x", r.contract)
	}
	return f.parse(result)
}

// parse leaves out the zeros that fill the places not yet used.
func (f function) parse(result string) (roots []fr.Element, _ *Fault) {
	digits, isHex := strings.CutPrefix(result, "0x")
	words, err := hex.DecodeString(digits)
	if !isHex || err != nil || len(words) != f.words*fr.Bytes {
		return nil, faultf(BadAnswer, "its result of %s is not %d bytes in hex", f.name, f.words*fr.Bytes)
	}
	for word := range slices.Chunk(words, fr.Bytes) {
		var root fr.Element
		if root.SetBytesCanonical(word) != nil {
			return nil, faultf(BadAnswer, "its result of %s is too large a number for a root", f.name)
		}
		if !root.IsZero() {
			roots = append(roots, root)
		}
	}
	if len(roots) == 0 {
		return nil, faultf(BadAnswer, "its result of %s is zero", f.name)
	}
	return roots, nil
}
