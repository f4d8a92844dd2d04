package supervisor

import (
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// NamedPeers returns Network.Peers, as AddPeer and RemovePeer have changed it.
func (n *Node) NamedPeers() []string {
	if server := n.server.Load(); server != nil {
		return server.NamedPeers()
	}
	return nil
}

// AddPeer names a relay peer, as if the address had been in Network.Peers, until RemovePeer or
// Shutdown. It does not wait for a connection, and to add an address again changes nothing.
func (n *Node) AddPeer(address string) error {
	server, err := n.network()
	if err != nil {
		return err
	}
	return server.AddPeer(address)
}

// RemovePeer takes away one of NamedPeers, or all of them that have a peer id. Once a peer is no
// longer named, the node hangs up on it. It may come back by itself, as any relay peer may.
// It fails with CODE_NOT_FOUND if there was nothing to remove.
func (n *Node) RemovePeer(addressOrID string) error {
	server, err := n.network()
	if err != nil {
		return err
	}
	return server.RemovePeer(addressOrID)
}

func (n *Node) network() (*transport.Server, error) {
	if server := n.server.Load(); server != nil {
		return server, nil
	}
	return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "the node was started without a network")
}
