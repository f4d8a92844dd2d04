package serve

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/discv5"
)

// udpAddress is a hostPort for strangers, so a bare port is on every interface.
type udpAddress string

func (u *udpAddress) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	if _, err := strconv.ParseUint(text, 10, 16); err == nil {
		text = "0.0.0.0:" + text
	}
	var parsed hostPort
	if err := parsed.UnmarshalText([]byte(text)); err != nil || parsed == "" {
		return fmt.Errorf("%.80q is not HOST:PORT", raw)
	}
	*u = udpAddress(parsed)
	return nil
}

// bootnode is the record of a node that speaks discv5.
type bootnode string

func (b *bootnode) UnmarshalText(raw []byte) error {
	*b = bootnode(strings.TrimSpace(string(raw)))
	return transport.Discv5{Bootnodes: []string{string(*b)}}.Validate()
}

func (d discoverySettings) discv5() transport.Discv5 {
	if !d.Discv5 {
		return transport.Discv5{}
	}
	return transport.Discv5{
		Start: discv5.Start, Listen: string(d.Discv5Listen), AnnouncePort: uint16(d.Discv5AnnouncePort), Bootnodes: texts(d.Discv5Bootnode),
	}
}

func (d discoverySettings) conflict() error {
	switch {
	case !d.Discv5 && len(d.Discv5Bootnode) > 0:
		return errors.New("discv5-bootnode needs discv5")
	case d.ShardPeers.value > transport.MaxShardPeers:
		return fmt.Errorf("shard-peers is at most %d", transport.MaxShardPeers)
	}
	return d.discv5().Validate()
}
