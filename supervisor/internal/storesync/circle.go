package storesync

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"slices"
	"sync"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Circle is the peers that the operator has named. A node follows a store peer on a connection of its
// own, under another key, so that neither takes it for the relay's. That key comes from the secret
// that the two node keys share, so only those two can make it, and each knows the other's.
type Circle struct {
	key  crypto.PrivKey
	self peer.ID
	// relayPeers may take the relay's lock.
	relayPeers func() []peer.ID

	mu sync.Mutex
	// storePeers counts the followers of each, under both its ids.
	storePeers map[peer.ID]int
	// followers has the id under which each named peer would follow this node.
	followers map[peer.ID]peer.ID
}

// NewCircle returns one with no store peers. The key may be nil.
func NewCircle(key crypto.PrivKey, relayPeers func() []peer.ID) *Circle {
	c := &Circle{key: key, relayPeers: relayPeers, storePeers: map[peer.ID]int{}, followers: map[peer.ID]peer.ID{}}
	if key != nil {
		c.self, _ = peer.IDFromPrivateKey(key) // without one, no key is derived
	}
	return c
}

// AddStorePeer names a store peer, until remove is called.
func (c *Circle) AddStorePeer(id peer.ID) (remove func()) {
	ids := []peer.ID{id, c.FollowerOf(id)}
	count := func(change int) {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, id := range ids {
			if c.storePeers[id] += change; c.storePeers[id] == 0 {
				delete(c.storePeers, id)
			}
		}
	}
	count(1)
	return func() { count(-1) }
}

// HasStorePeer reports whether an id is one of a store peer's two. It waits for nothing.
func (c *Circle) HasStorePeer(id peer.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.storePeers[id] > 0
}

// Has reports whether an id is that of a store peer or a named relay peer, or of its follower.
func (c *Circle) Has(id peer.ID) bool {
	return c.HasStorePeer(id) || slices.ContainsFunc(c.relayPeers(), func(named peer.ID) bool { return named == id || c.FollowerOf(named) == id })
}

// KeyToFollow returns the key under which this node follows a peer. It is nil unless both have secp256k1 keys.
func (c *Circle) KeyToFollow(id peer.ID) crypto.PrivKey { return c.derive(id, string(c.self+id)) }

// FollowerOf returns the id under which a peer follows this node, which is its own unless both have secp256k1 keys.
func (c *Circle) FollowerOf(id peer.ID) peer.ID {
	c.mu.Lock()
	follower, known := c.followers[id]
	c.mu.Unlock()
	if known {
		return follower
	}
	follower = id
	if key := c.derive(id, string(id+c.self)); key != nil {
		follower, _ = peer.IDFromPrivateKey(key) // every Ed25519 key has one
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.followers[id] = follower
	return follower
}

// derive makes the key of one direction, which is the follower's id and then that of the node followed.
func (c *Circle) derive(other peer.ID, direction string) crypto.PrivKey {
	public, _ := other.ExtractPublicKey() // nil if the id holds none
	ours, isOurs := c.key.(*crypto.Secp256k1PrivateKey)
	theirs, isTheirs := public.(*crypto.Secp256k1PublicKey)
	if !isOurs || !isTheirs {
		return nil
	}
	secret := secp256k1.GenerateSharedSecret((*secp256k1.PrivateKey)(ours), (*secp256k1.PublicKey)(theirs))
	seed, err := hkdf.Key(sha256.New, secret, []byte(ownID), direction, ed25519.SeedSize)
	if err != nil {
		return nil
	}
	key, _ := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed)) // it has the right size
	return key
}
