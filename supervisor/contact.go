package supervisor

import (
	"errors"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport"
)

// Contact is how others know a node, and reach it.
type Contact struct {
	Identity crypto.PrivKey
	// IsNew says that the key has just been made.
	IsNew bool
	// Addrs are as Node.Addrs will have them on this machine, without those on port 0.
	Addrs []string
	// ENR is a record with those addresses, which any that the node signs itself replaces. It is
	// empty if there are none.
	ENR string
}

// Contact says how the node will be known once it starts. If the data directory has no key
// yet, it makes the one that Start will use. It opens no port and no history.
func (c Config) Contact() (contact Contact, err error) {
	if c.Network.Identity == nil {
		if c.Network.Identity, contact.IsNew, err = settleKey(c.DataDir); err != nil {
			return Contact{}, err
		}
	}
	contact.Identity = c.Network.Identity
	contact.Addrs, contact.ENR, err = transport.Foresee(c.Network, transport.Node{Cluster: c.Cluster, HasStore: !c.NoStore})
	return contact, err
}

// settleKey takes the lock only to make a key, so that it works beside a running node.
func settleKey(dir string) (key crypto.PrivKey, isNew bool, err error) {
	if dir == "" {
		return nil, false, errors.New("without a data directory or an identity, a node has a new key at each start")
	}
	if !exists(dir, keyFile) {
		lock, err := lockDataDir(dir)
		if err != nil {
			return nil, false, err
		}
		defer lock.Close()
	}
	return loadKey(dir)
}
