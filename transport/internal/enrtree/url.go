// Package enrtree reads and signs the trees of node records that are kept in DNS (EIP-1459).
package enrtree

import (
	"encoding/base32"
	"fmt"
	"regexp"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/libp2p/go-libp2p/core/crypto"
)

const (
	urlPrefix = "enrtree://"
	// maxDomain leaves room in a name's 253 characters for an entry's hash.
	maxDomain = 253 - len(".") - hashLength
)

var (
	base32Text = base32.StdEncoding.WithPadding(base32.NoPadding)
	domainName = regexp.MustCompile(`^[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*$`)
)

// URL names a tree: where it is, and whose signature it must have.
type URL struct {
	Domain string
	// key is the compressed public key.
	key string
}

// IsURL reports whether text is meant as a tree's URL.
func IsURL(text string) bool {
	return strings.HasPrefix(strings.ToLower(strings.TrimSpace(text)), "enrtree:")
}

// ParseURL reads enrtree://KEY@DOMAIN.
func ParseURL(text string) (URL, error) {
	rest, hasPrefix := strings.CutPrefix(strings.ToLower(strings.TrimSpace(text)), urlPrefix)
	keyText, domain, hasKey := strings.Cut(strings.TrimSuffix(rest, "/"), "@")
	if !hasPrefix || !hasKey {
		return URL{}, fmt.Errorf("%.200q is not enrtree://KEY@DOMAIN", text)
	}
	key, err := base32Text.DecodeString(strings.ToUpper(strings.TrimRight(keyText, "=")))
	if err == nil {
		_, err = secp256k1.ParsePubKey(key)
	}
	if err != nil || len(key) != secp256k1.PubKeyBytesLenCompressed {
		return URL{}, fmt.Errorf("%.200q has no secp256k1 key before its @: that is 53 letters and digits", text)
	}
	return newURL(key, domain)
}

func newURL(key []byte, domain string) (URL, error) {
	name := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(domain)), ".")
	if len(name) > maxDomain || !domainName.MatchString(name) {
		return URL{}, fmt.Errorf("%.200q is not a domain such as nodes.example.org, of at most %d characters", domain, maxDomain)
	}
	return URL{Domain: name, key: string(key)}, nil
}

func (u URL) String() string {
	return urlPrefix + base32Text.EncodeToString([]byte(u.key)) + "@" + u.Domain
}

func (u URL) publicKey() crypto.PubKey {
	key, _ := crypto.UnmarshalSecp256k1PublicKey([]byte(u.key)) // it was checked, and nil verifies nothing
	return key
}
