package main

import (
	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/transport"
)

// onOwnHost returns a value for Config.Network. Close its Host after the node's Shutdown.
func onOwnHost(listen ...string) (network transport.Config, err error) {
	network.MaxConnections = 5000
	network.Host, err = libp2p.New(libp2p.ListenAddrStrings(listen...), transport.HostOptions(network))
	return network, err
}
