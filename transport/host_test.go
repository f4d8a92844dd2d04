package transport

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

func unstarted(config Config, openFiles int, log *bytes.Buffer) *Server {
	node := Node{Logger: slog.New(slog.NewTextHandler(log, nil)), OpenFiles: openFiles, StoreFiles: min(4096, openFiles/4), MaxStoreFiles: 4096}
	s := &Server{config: config.orDefaults(), node: node, metrics: newMetrics(nil)}
	s.given.list.Store(&givenList{})
	return s
}

func TestALowDescriptorLimitIsNamedAtStart(t *testing.T) {
	for _, c := range []struct {
		configured, openFiles, want int
		warns                       bool
	}{
		{0, 1 << 20, DefaultMaxConnections, false},
		{0, 20_000, 14_560, false},
		{0, 4096, 1728, true},
		{0, 1024, 256, true},
		{100, 1024, 100, false},
		{30_000, 20_000, 14_560, true},
	} {
		var log bytes.Buffer
		got := unstarted(Config{MaxConnections: c.configured}, c.openFiles, &log).fitConnections()
		if got != c.want || strings.Contains(log.String(), "ulimit -n") != c.warns {
			t.Errorf("%+v: %d connections, and the log says %q", c, got, log.String())
		}
	}
}

// Loopback is exempt from the limit per address, so this uses made-up addresses and no sockets.
func TestTheDefaultsTakeTenThousandPeersBehindFewAddresses(t *testing.T) {
	admitted := func(config Config, addresses int) (count int) {
		s := unstarted(config, 20_000, &bytes.Buffer{})
		s.config.MaxConnections = s.fitConnections()
		g := s.newGate()
		for i := range 10_000 {
			remote := ma.StringCast(fmt.Sprintf("/ip4/192.0.2.%d/tcp/%d", i%addresses, i))
			if scope, err := g.OpenConnection(network.DirInbound, true, remote); err == nil && scope.SetPeer(peer.ID(rune(i))) == nil {
				count++
			}
		}
		return count
	}
	if ten, one, lifted := admitted(Config{}, 10), admitted(Config{}, 1), admitted(Config{NoRateLimit: true}, 1); ten != 10_000 || one != 2000 || lifted != 10_000 {
		t.Errorf("admitted %d from ten addresses, %d from one, and %d from one with the limit lifted", ten, one, lifted)
	}
}
