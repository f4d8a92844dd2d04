package enrtree

import (
	"encoding/base64"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// Why a tree, or a part of one, is refused, besides the reasons of package enr.
const (
	// Unreachable is a look-up that got no answer, or a failure.
	Unreachable = "unreachable"
	Missing     = "missing"
	WrongHash   = "wrong_hash"
	Stale       = "stale"
	Loop        = "loop"
	TooLarge    = "too_large"
)

const (
	rootPrefix   = "enrtree-root:v1"
	branchPrefix = "enrtree-branch:"
	// hashLength is that of 16 bytes in base32.
	hashLength = 26
)

var (
	rootText   = regexp.MustCompile(`^(enrtree-root:v1 e=([A-Z2-7]{26}) l=([A-Z2-7]{26}) seq=(\d+)) sig=([\w-]{87})=?$`)
	branchText = regexp.MustCompile(`^enrtree-branch:([A-Z2-7]{26}(,[A-Z2-7]{26})*)?$`)
)

// hashOf gives the label under which an entry is kept.
func hashOf(text string) string { return base32Text.EncodeToString(enr.Keccak([]byte(text))[:16]) }

// root has the hashes of a tree's two halves.
type root struct {
	records, links string
	seq            uint64
}

func (r root) sign(key crypto.PrivKey) (string, error) {
	text := fmt.Sprintf("%s e=%s l=%s seq=%d", rootPrefix, r.records, r.links, r.seq)
	signature, err := enr.Signature(key, []byte(text))
	return text + " sig=" + base64.RawURLEncoding.EncodeToString(signature), err
}

func parseRoot(text string, key crypto.PubKey) (root, error) {
	parts := rootText.FindStringSubmatch(text)
	if parts == nil {
		return root{}, enr.Refuse(enr.Malformed, "the tree's root cannot be read")
	}
	seq, err := strconv.ParseUint(parts[4], 10, 64)
	if err != nil {
		return root{}, enr.Refuse(enr.Malformed, "the tree's sequence number is out of range")
	}
	signature, _ := base64.RawURLEncoding.DecodeString(parts[5]) // the pattern has made sure of 65 bytes
	if !enr.Verify(key, []byte(parts[1]), signature[:64]) {
		return root{}, enr.Refuse(enr.Forged, "the tree's root is not signed by the key in its URL")
	}
	return root{records: parts[2], links: parts[3], seq: seq}, nil
}

func parseBranch(text string) (children []string, err error) {
	parts := branchText.FindStringSubmatch(text)
	if parts == nil {
		return nil, enr.Refuse(enr.Malformed, "a branch cannot be read")
	}
	return strings.FieldsFunc(parts[1], func(r rune) bool { return r == ',' }), nil
}
