package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// outboundPlaces is the room that HostOptions keeps for the connections that a host dials.
const outboundPlaces = 1024

// HostOptions suits a host of the caller's to a node. Give it to libp2p.New last, and the host
// to Config.Host. Of the config it reads MaxConnections, MaxConnectionsPerAddress and NoRateLimit.
//
// It adds the node's muxers, which make pushes cheap and include the only one that browsers have.
// Unless an earlier option has set them, it also sets a resource manager of that size, whose
// refusals the node reports, and a connection manager that prunes nobody.
func HostOptions(config Config) libp2p.Option {
	return func(host *libp2p.Config) (err error) {
		if config.MaxConnections < 0 || config.MaxConnectionsPerAddress < 0 {
			return errors.New("a limit on connections is negative")
		}
		limits := &hostLimits{}
		if host.ResourceManager == nil {
			if limits.ResourceManager, err = newResourceManager(config.orDefaults()); err != nil {
				return fmt.Errorf("the host's resource manager: %w", err)
			}
			host.ResourceManager = limits
		}
		if host.ConnManager == nil {
			host.ConnManager = connmgr.NullConnMgr{}
		}
		muxing := mux.Config{Fault: limits.linkFault}
		return host.Apply(libp2p.Muxer(mux.YamuxID, mux.Yamux(muxing)), libp2p.Muxer(mux.MplexID, mux.Mplex(muxing)))
	}
}

// newResourceManager raises those of libp2p's defaults that grow with the number of peers. What
// one peer may hold, and the limits of libp2p's optional services, stay as they are.
func newResourceManager(config Config) (network.ResourceManager, error) {
	inbound := min(cmp.Or(config.MaxConnections, DefaultMaxConnections), math.MaxInt32/streamsPerConnection)
	streams := rcmgr.LimitVal(streamsPerConnection * max(inbound, expectedPeers))
	shared := rcmgr.ResourceLimits{Streams: streams, StreamsInbound: streams, StreamsOutbound: streams, Memory: rcmgr.Unlimited64}
	system := rcmgr.ResourceLimits{
		ConnsInbound: rcmgr.LimitVal(inbound), ConnsOutbound: outboundPlaces, Conns: rcmgr.LimitVal(inbound + outboundPlaces),
		Streams: streams, StreamsInbound: streams, StreamsOutbound: streams, FD: rcmgr.Unlimited,
	}
	raised := rcmgr.PartialLimitConfig{
		System: system, Transient: system, ProtocolDefault: shared,
		Service:  map[string]rcmgr.ResourceLimits{identify.ServiceName: shared, ping.ServiceName: shared},
		Protocol: map[protocol.ID]rcmgr.ResourceLimits{identify.ID: shared, identify.IDPush: shared, ping.ID: shared},
	}
	defaults := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&defaults)

	perAddress := config.MaxConnectionsPerAddress
	if config.NoRateLimit {
		perAddress = math.MaxInt
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(raised.Build(defaults.AutoScale())),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perAddress}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{})) // the default lets a carrier's NAT bring one peer in 5 s
}

// hostLimits is a resource manager that tells the node of what it refuses.
type hostLimits struct {
	network.ResourceManager
	// guest is nil while no node is on the host.
	guest atomic.Pointer[Server]
}

func (l *hostLimits) OpenConnection(direction network.Direction, usesFile bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	scope, err := l.ResourceManager.OpenConnection(direction, usesFile, remote)
	if s := l.guest.Load(); s != nil && err != nil && direction == network.DirInbound {
		s.hostRefusedConnection()
	}
	return scope, err
}

func (l *hostLimits) OpenStream(id peer.ID, direction network.Direction) (network.StreamManagementScope, error) {
	scope, err := l.ResourceManager.OpenStream(id, direction)
	if s := l.guest.Load(); s != nil && err != nil && direction == network.DirInbound {
		s.hostRefusedStream()
	}
	return scope, err
}

func (l *hostLimits) linkFault(reason string) {
	if s := l.guest.Load(); s != nil {
		s.metrics.linkFaults.WithLabelValues(reason).Inc()
	}
}
