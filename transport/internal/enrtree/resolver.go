package enrtree

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const dnsPort = 53

// NameServer is where trees are looked up. The zero value is the system's resolver.
type NameServer struct{ address netip.AddrPort }

// ParseNameServer reads IP or IP:PORT. No text gives the system's resolver.
func ParseNameServer(text string) (NameServer, error) {
	if text = strings.TrimSpace(text); text == "" {
		return NameServer{}, nil
	}
	if ip, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil {
		return NameServer{netip.AddrPortFrom(ip, dnsPort)}, nil
	}
	address, err := netip.ParseAddrPort(text)
	if err != nil || address.Port() == 0 {
		return NameServer{}, fmt.Errorf("name server %.80q is not an IP address, or IP:PORT", text)
	}
	return NameServer{address}, nil
}

// Reach says which addresses a tree from this server may name. The system's resolver counts as
// public: it is often on loopback, and passes on what anyone has published.
func (n NameServer) Reach() book.Reach { return book.ReachOf(n.address.Addr()) }

// Dialer opens a socket.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// Lookup returns the TXT records of a name, each with its strings joined. Its errors have an enr.Reason.
type Lookup func(ctx context.Context, name string) ([]string, error)

// Direct asks the server as any program would.
func (n NameServer) Direct() Lookup { return n.Through(new(net.Dialer).DialContext) }

// Through asks over the sockets of dial and no others. One that gives a stream for udp, as a
// proxy's does, gets DNS over TCP.
func (n NameServer) Through(dial Dialer) Lookup {
	resolver := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		if n.address.IsValid() {
			address = n.address.String()
		}
		conn, err := dial(ctx, network, address)
		if err == nil { // the resolver itself would wait out its timeout
			context.AfterFunc(ctx, func() { _ = conn.Close() })
		}
		return conn, err
	}}
	return func(ctx context.Context, name string) ([]string, error) {
		texts, err := resolver.LookupTXT(ctx, name+".") // with the dot, no search domain is tried
		failure, failed := errors.AsType[*net.DNSError](err)
		switch {
		case err == nil:
			return texts, nil
		case failed && failure.IsNotFound:
			return nil, enr.Refuse(Missing, "there is no TXT record")
		case failed: // its own text names the system's server, whichever was asked
			err = errors.New(failure.Err)
		}
		return nil, enr.Refuse(Unreachable, "the name server gives no answer: %v", err)
	}
}
