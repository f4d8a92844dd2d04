package transport

import (
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

func multiaddrs(text string) (addresses []ma.Multiaddr) {
	for field := range strings.FieldsSeq(text) {
		addresses = append(addresses, ma.StringCast(field))
	}
	return addresses
}

func TestAListenerOnEveryInterfaceTellsTheWidest(t *testing.T) {
	const local, private, public = " /ip4/127.0.0.1/tcp/1 ", " /ip4/10.0.0.1/tcp/1 ", " /ip4/192.0.2.1/tcp/1 /ip6/2001:db8::1/tcp/1 "
	for listening, want := range map[string]string{
		local + private + "/ip6/2001:db8::1/tcp/1 /ip4/192.0.2.1/tcp/1": public,
		local + "/ip6/fe80::1/tcp/1" + private:                          private,
		local + "/ip4/0.0.0.0/tcp/1":                                    local,
	} {
		if got := widest(multiaddrs(listening)); fmt.Sprint(got) != fmt.Sprint(multiaddrs(want)) {
			t.Errorf("of %s it tells %v", listening, got)
		}
	}
}

// With no name server set, a tree counts as public.
func TestAPublicTreeCannotNameAPeerOnLoopback(t *testing.T) {
	s, err := Serve(Config{}, Node{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	recordAt := func(host string) *enr.Record {
		key, _, _ := crypto.GenerateSecp256k1Key(nil)
		record, _ := enr.Sign(key, enr.Fields{Capabilities: enr.Relay, Addresses: multiaddrs(fmt.Sprint(host, "/tcp/", listener.Addr().(*net.TCPAddr).Port))})
		return record
	}
	if listed, err := s.choose([]*enr.Record{recordAt("/ip4/127.0.0.1")}, enr.Relay); len(listed) > 0 || enr.Reason(err) != book.OutOfReach {
		t.Errorf("it took %v: %v", listed, err)
	}
	if err := s.dialNamed(t.Context(), recordAt("/dns4/localhost").AddrInfo()); err == nil || !strings.Contains(err.Error(), "gater disallows") {
		t.Errorf("dialling a name for loopback gave %v", err)
	}
}
