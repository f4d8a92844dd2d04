package devp2p

import (
	"crypto/ecdsa"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/ethereum/go-ethereum/crypto"
)

// NodeID is a node's secp256k1 public key, without the format byte.
type NodeID [64]byte

// IDOf returns the id that belongs to a key.
func IDOf(key *ecdsa.PublicKey) NodeID { return NodeID(crypto.FromECDSAPub(key)[1:]) }

// String returns the short form by which devp2p nodes name their peers.
func (id NodeID) String() string { return hex.EncodeToString(crypto.Keccak256(id[:])) }

// URL returns the enode URL of a node at HOST:PORT. It has no
// "?discport=0", which some shells would take for a pattern.
func (id NodeID) URL(address string) string {
	return fmt.Sprintf("enode://%x@%s", id[:], address)
}

// ParseURL returns the key and the HOST:PORT of an enode URL. It resolves no
// name, which leaves that to a proxy.
func ParseURL(text string) (*ecdsa.PublicKey, string, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "enode" || u.User == nil {
		return nil, "", fmt.Errorf("%.200q is not of the form enode://KEY@HOST:PORT", text)
	}
	id, err := hex.DecodeString(strings.TrimPrefix(u.User.Username(), "0x"))
	if err != nil || len(id) != len(NodeID{}) {
		return nil, "", fmt.Errorf("the key in an enode URL is 128 hex digits, and this one has %d characters", len(u.User.Username()))
	}
	key, err := crypto.UnmarshalPubkey(append([]byte{4}, id...))
	if err != nil {
		return nil, "", errors.New("the key in the enode URL is not a secp256k1 public key: check it for a typing error")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); err != nil || port == 0 || u.Hostname() == "" {
		return nil, "", fmt.Errorf("the address %.100q in the enode URL is not HOST:PORT", u.Host)
	}
	return key, net.JoinHostPort(u.Hostname(), u.Port()), nil
}
