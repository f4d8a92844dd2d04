package gate

import (
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// fakeSocket stands for a connection from a made-up address. Nothing is sent to it.
type fakeSocket struct {
	remote ma.Multiaddr
	closed bool
}

func (s *fakeSocket) LocalMultiaddr() ma.Multiaddr  { return nil }
func (s *fakeSocket) RemoteMultiaddr() ma.Multiaddr { return s.remote }
func (s *fakeSocket) Close() error                  { s.closed = true; return nil }

type fixture struct {
	*Gate
	port     int
	refusals []string
}

func newFixture(config Config) *fixture {
	f := &fixture{}
	config.Refused = func(reason string) { f.refusals = append(f.refusals, reason) }
	f.Gate = New(config)
	return f
}

func (f *fixture) accept(ip string) (*fakeSocket, network.ConnManagementScope, error) {
	f.port++
	s := &fakeSocket{remote: ma.StringCast(fmt.Sprintf("%s/tcp/%d", ip, f.port))}
	f.InterceptAccept(s)
	scope, err := f.OpenConnection(network.DirInbound, true, s.remote)
	return s, scope, err
}

func TestConnectionsFromOneAddressAreBounded(t *testing.T) {
	f := newFixture(Config{Connections: 100, Handshakes: 1, PerAddress: 2})
	var scopes []network.ConnManagementScope
	for _, c := range []struct {
		ip       string
		admitted bool
	}{
		{"/ip4/192.0.2.1", true}, {"/ip4/192.0.2.1", true}, {"/ip4/192.0.2.1", false}, {"/ip6/::ffff:192.0.2.1", false},
		{"/ip4/192.0.2.2", true},
		{"/ip6/2001:db8:0:1::1", true}, {"/ip6/2001:db8:0:2::1", true}, {"/ip6/2001:db8:0:3::1", false}, {"/ip6/2001:db8:0:100::1", true},
		{"/ip4/127.0.0.1", true}, {"/ip4/127.0.0.1", true}, {"/ip6/::1", true},
	} {
		_, scope, err := f.accept(c.ip)
		if (err == nil) != c.admitted {
			t.Errorf("%s: %v", c.ip, err)
		} else if err == nil {
			scopes = append(scopes, scope)
		}
	}
	for _, scope := range scopes {
		scope.Done()
		scope.Done()
	}
	if len(f.perAddress)+len(f.accepted)+f.handshaking.Len()+f.established != 0 {
		t.Errorf("left behind: %v", f.Gate)
	}
}

func TestTheOldestHandshakeGivesWayAndTrustedPeersGetIn(t *testing.T) {
	f := newFixture(Config{Connections: 1, Handshakes: 2, PerAddress: 100, Trusted: map[peer.ID]bool{"relay": true}})
	established, scope, _ := f.accept("/ip4/192.0.2.1")
	if scope.PeerScope() != nil || scope.SetPeer("first") != nil || scope.PeerScope() == nil {
		t.Fatal("the first peer did not get in")
	}
	silent, silentScope, _ := f.accept("/ip4/192.0.2.2")
	_, light, _ := f.accept("/ip4/192.0.2.3")
	_, relay, _ := f.accept("/ip4/192.0.2.4")
	if !silent.closed || established.closed || silentScope.SetPeer("late") == nil {
		t.Error("the wrong socket gave way")
	}
	if light.SetPeer("light") == nil || relay.SetPeer("relay") != nil {
		t.Error("the wrong peer got in")
	}
	if want := []string{"slow_handshake", "node_full"}; !slices.Equal(f.refusals, want) {
		t.Errorf("refusals are %v", f.refusals)
	}
	if f.InterceptPeerDial("light") || !f.InterceptPeerDial("relay") {
		t.Error("only a configured peer may be dialled")
	}
}

func TestAPeerThatHoardsStreamsLeavesOthersTheirs(t *testing.T) {
	f := newFixture(Config{Streams: 20})
	open := func(id peer.ID) (scopes []network.StreamManagementScope) {
		for {
			scope, err := f.OpenStream(id, network.DirInbound)
			if err != nil {
				return scopes
			}
			scopes = append(scopes, scope)
		}
	}
	hoarded, others := open("hoarder"), open("other")
	if len(hoarded) != 20 || len(others) != assuredStreams {
		t.Errorf("%d and %d streams", len(hoarded), len(others))
	}
	for _, scope := range append(hoarded, others...) {
		scope.Done()
	}
	if len(f.streams)+f.totalStreams != 0 {
		t.Errorf("left behind: %v", f.streams)
	}
}
