package transport

import (
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"github.com/wakurouter/wakurouter/messages"
)

// ProtectedShard is a shard of the node's cluster on which every message must be signed by one key.
type ProtectedShard struct {
	Shard uint16
	// PublicKey is a secp256k1 key in hex, compressed or not, with or without 0x.
	PublicKey string
}

// UnmarshalText reads SHARD:KEY, the form of nwaku's --protected-shard.
func (p *ProtectedShard) UnmarshalText(text []byte) error {
	number, key, found := strings.Cut(string(text), ":")
	shard, err := strconv.ParseUint(strings.TrimSpace(number), 10, 16)
	if !found || err != nil {
		// The text is not shown, since it may be a private key given by mistake.
		return errors.New("a protected shard is SHARD:KEY: the shard's number, a colon, and its public key in hex")
	}
	*p = ProtectedShard{Shard: uint16(shard), PublicKey: strings.TrimSpace(key)}
	_, err = p.key()
	return err
}

// String returns SHARD:KEY.
func (p ProtectedShard) String() string { return fmt.Sprintf("%d:%s", p.Shard, p.PublicKey) }

func (p ProtectedShard) key() (*secp256k1.PublicKey, error) {
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(p.PublicKey)), "0x"))
	switch {
	case err == nil && len(raw) == secp256k1.PrivKeyBytesLen:
		return nil, fmt.Errorf("the key of protected shard %d has 64 hex digits, like a private key: give the public one, of 66 or 130", p.Shard)
	case err != nil || len(raw) != secp256k1.PubKeyBytesLenCompressed && len(raw) != secp256k1.PubKeyBytesLenUncompressed:
		return nil, fmt.Errorf("the key of protected shard %d is not 66 or 130 hex digits", p.Shard)
	}
	key, err := secp256k1.ParsePubKey(raw)
	if err != nil {
		return nil, fmt.Errorf("the key of protected shard %d is not a point on secp256k1", p.Shard)
	}
	return key, nil
}

// CheckProtectedShards returns the error with which a node would refuse Config.ProtectedShards.
func CheckProtectedShards(shards []ProtectedShard) error {
	_, err := keysByShard(shards)
	return err
}

func keysByShard(shards []ProtectedShard) (map[uint16]*secp256k1.PublicKey, error) {
	keys := map[uint16]*secp256k1.PublicKey{}
	for _, p := range shards {
		key, err := p.key()
		if err != nil {
			return nil, err
		}
		if earlier := keys[p.Shard]; earlier != nil && !earlier.IsEqual(key) {
			return nil, fmt.Errorf("protected shard %d has two keys, and can have only one", p.Shard)
		}
		keys[p.Shard] = key
	}
	return keys, nil
}

// shardKeys returns the key of each protected topic that is served. The others are no error, since
// a network's nodes share one list and serve different shards.
func shardKeys(shards []ProtectedShard, cluster messages.Cluster, log *slog.Logger) (map[string]*secp256k1.PublicKey, error) {
	byShard, err := keysByShard(shards)
	if err != nil {
		return nil, err
	}
	keys, served := map[string]*secp256k1.PublicKey{}, cluster.Topics()
	var unserved []uint16
	for _, shard := range slices.Sorted(maps.Keys(byShard)) {
		if topic := cluster.ShardTopic(shard); slices.Contains(served, topic) {
			keys[topic] = byShard[shard]
		} else {
			unserved = append(unserved, shard)
		}
	}
	if len(unserved) > 0 {
		log.Info("some protected shards are not served, so their keys have no effect", "shards", unserved)
	}
	return keys, nil
}
