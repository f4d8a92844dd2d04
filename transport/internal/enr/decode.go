package enr

import (
	"bytes"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// The keys that mean something here. Others are kept, and ignored.
const (
	keyScheme       = "id"
	keyPublic       = "secp256k1"
	keyIP           = "ip"
	keyIP6          = "ip6"
	keyTCP          = "tcp"
	keyTCP6         = "tcp6"
	keyUDP          = "udp"
	keyUDP6         = "udp6"
	keyMultiaddrs   = "multiaddrs"
	keyCapabilities = "waku2"
	keyShardList    = "rs"
	keyShardBits    = "rsv"

	scheme = "v4"
)

// values holds the content of each key whose value is a string.
type values map[string][]byte

// Decode reads a record's RLP and checks its signature. Reason names the cause of an error.
func Decode(raw []byte) (*Record, error) {
	if len(raw) > MaxSize {
		return nil, errOversized(len(raw))
	}
	r := &Record{raw: bytes.Clone(raw), portable: true}
	list, rest, ok := cutItem(r.raw)
	if !ok || !list.isList || len(rest) > 0 {
		return nil, Refuse(Malformed, "the record is cut short, or is not one RLP list")
	}
	signature, signed, ok := cutItem(list.content)
	if !ok || signature.isList {
		return nil, Refuse(Malformed, "the record has no signature")
	}
	found, err := r.readPairs(signed)
	if err != nil {
		return nil, err
	}
	if r.id, err = found.signer(encode(listBase, signed), signature.content); err != nil {
		return nil, err
	}
	for _, read := range []func(values) error{r.readEndpoints, r.readMultiaddrs, r.readShards} {
		if err := read(found); err != nil {
			return nil, err
		}
	}
	if bits := found[keyCapabilities]; len(bits) > 0 {
		r.capabilities = Capabilities(bits[0])
	}
	return r, nil
}

func (r *Record) readPairs(signed []byte) (values, error) {
	seq, rest, isItem := cutItem(signed)
	var fits bool
	if r.seq, fits = decodeNumber(seq.content, 8); !isItem || !fits || seq.isList || bytes.HasPrefix(seq.content, []byte{0}) {
		return nil, Refuse(Malformed, "the record has no sequence number")
	}
	found := values{}
	for len(rest) > 0 {
		key, afterKey, hasKey := cutItem(rest)
		value, afterValue, hasValue := cutItem(afterKey)
		if !hasKey || !hasValue || key.isList {
			return nil, Refuse(Malformed, "the record does not consist of keys and values")
		}
		name := string(key.content)
		if len(r.pairs) > 0 && name <= r.pairs[len(r.pairs)-1].key {
			return nil, Refuse(Malformed, "the record's keys repeat or are out of order")
		}
		r.pairs, rest = append(r.pairs, pair{name, value.encoded}), afterValue
		if value.isList {
			r.portable = false
		} else {
			found[name] = value.content
		}
	}
	return found, nil
}

func (v values) signer(content, signature []byte) (peer.ID, error) {
	if string(v[keyScheme]) != scheme {
		return "", Refuse(Malformed, "the record's identity scheme is not %s", scheme)
	}
	key, err := crypto.UnmarshalSecp256k1PublicKey(v[keyPublic])
	if err != nil || len(v[keyPublic]) != secp256k1.PubKeyBytesLenCompressed {
		return "", Refuse(Malformed, "the record has no secp256k1 key")
	}
	if !Verify(key, content, signature) {
		return "", Refuse(Forged, "the record's signature is wrong")
	}
	return peer.IDFromPublicKey(key)
}
