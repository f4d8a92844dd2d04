package transport

import (
	"cmp"
	"net"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// Foresee returns the addresses and the record that a server would have on this machine, without
// those on port 0. The config needs an Identity. It is for package supervisor.
func Foresee(config Config, node Node) (addresses []string, record string, err error) {
	id, idErr := peer.IDFromPrivateKey(config.Identity)
	listen, listenErr := parseAddresses("listen address", config.Listen)
	announce, announceErr := config.announcer()
	if err := cmp.Or(idErr, listenErr, announceErr); err != nil {
		return nil, "", err
	}
	var listening []ma.Multiaddr
	for _, address := range listen {
		if port, _ := address.ValueForProtocol(ma.P_TCP); port == "0" {
			continue
		}
		if plain, secure := strings.CutSuffix(address.String(), "/wss"); secure {
			address = ma.StringCast(plain + "/tls/ws") // as the listener names it
		}
		each, _ := manet.ResolveUnspecifiedAddresses([]ma.Multiaddr{address}, nil) // none, if no interface is of that family
		listening = append(listening, each...)
	}
	addresses = withID(id, listening, announce(listening))
	fields := recordFields(config, node, announce(listening), config.Discv5.foreseenPort())
	if len(fields.Addresses) == 0 {
		return addresses, "", nil
	}
	fields.Seq = 1 // so that any record which the node signs itself replaces it
	signed, err := enr.Sign(config.Identity, fields)
	if err != nil {
		return nil, "", err
	}
	return addresses, signed.String(), nil
}

func (d Discv5) foreseenPort() uint16 {
	if d.Start == nil {
		return 0
	}
	_, text, _ := net.SplitHostPort(cmp.Or(d.Listen, DefaultDiscv5Listen))
	port, _ := strconv.ParseUint(text, 10, 16)
	return cmp.Or(d.AnnouncePort, uint16(port))
}
