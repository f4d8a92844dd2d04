package client

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

// address is a node's multiaddr, taken apart without looking up any name.
type address struct {
	node       peer.ID
	network    string
	host, port string
	serverName string
	path       string
	tls        bool
	websocket  bool
	// barred is where the host must not turn out to be, since a stranger has named it.
	barred    book.Reach
	multiaddr string
}

func (a address) hostPort() string { return net.JoinHostPort(a.host, a.port) }

// isSame disregards how the two were spelled.
func (a address) isSame(other address) bool {
	a.multiaddr = other.multiaddr
	return a == other
}

func parseAddress(text string) (address, error) {
	a, err := splitAddress(strings.TrimSpace(text))
	if err != nil {
		return address{}, fmt.Errorf("node address %.200q: %w", text, err)
	}
	return a, nil
}

func splitAddress(text string) (address, error) {
	if !strings.HasPrefix(text, "/") {
		return address{}, errors.New("it is not a multiaddr, such as /ip4/127.0.0.1/tcp/60000/p2p/16Uiu2…, nor enr:… or enrtree://…")
	}
	multiaddr, err := ma.NewMultiaddr(text)
	if err != nil {
		return address{}, err
	}
	a := address{network: "tcp", multiaddr: multiaddr.String()}
	for _, part := range multiaddr {
		if err := a.add(part); err != nil {
			return address{}, err
		}
	}
	switch {
	case a.host == "" || a.port == "":
		return address{}, errors.New("it needs a host and a TCP port")
	case a.node == "":
		return address{}, errors.New("it must end in /p2p/ and the node's peer id, as the node prints it")
	case a.tls && !a.websocket:
		return address{}, errors.New("/tls needs /ws after it")
	}
	a.serverName = cmp.Or(a.serverName, a.host)
	return a, nil
}

func (a *address) add(part ma.Component) (err error) {
	switch part.Code() {
	case ma.P_IP4, ma.P_IP6, ma.P_DNS:
		a.host = part.Value()
	case ma.P_DNS4:
		a.host, a.network = part.Value(), "tcp4"
	case ma.P_DNS6:
		a.host, a.network = part.Value(), "tcp6"
	case ma.P_ONION3:
		a.host, a.port, _ = strings.Cut(part.Value(), ":")
		a.host += ".onion"
	case ma.P_TCP:
		a.port = part.Value()
	case ma.P_TLS:
		a.tls = true
	case ma.P_SNI:
		a.serverName = part.Value()
	case ma.P_WS:
		a.websocket = true
	case ma.P_WSS:
		a.tls, a.websocket = true, true
	case ma.P_HTTP_PATH:
		a.path, err = url.QueryUnescape(part.Value())
	case ma.P_P2P:
		a.node, err = peer.IDFromBytes(part.RawValue())
	default:
		err = fmt.Errorf("/%s is not supported: use a TCP or WebSocket address", part.Protocol().Name)
	}
	return err
}
