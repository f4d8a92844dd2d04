package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"golang.org/x/net/proxy"
)

const defaultProxyPort = "1080"

// ProxyDialer returns the function with which a client that has this
// Config.Proxy opens its sockets, so that a program's other connections can go
// the same way. Its errors never hold the proxy's password.
// It serves the command line, and programs have no need of it.
func ProxyDialer(proxyURL string) (func(ctx context.Context, network, address string) (net.Conn, error), error) {
	if proxyURL == "" {
		return shallowDialer{}.dialDirect, nil
	}
	u, err := url.Parse(strings.TrimSpace(proxyURL))
	// A bare / ? or # in a password ends the host early, and the user would be dialled.
	if err != nil || (u.Scheme != "socks5" && u.Scheme != "socks5h") || u.Hostname() == "" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return nil, errors.New("the proxy must be given as socks5://[user:password@]host:port, with a password's special characters percent-encoded")
	}
	var auth *proxy.Auth
	if u.User != nil {
		password, _ := u.User.Password()
		auth = &proxy.Auth{User: u.User.Username(), Password: password}
	}
	hostPort := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultProxyPort))
	dialer, err := proxy.SOCKS5("tcp", hostPort, auth, shallowDialer{})
	if err != nil {
		return nil, err
	}
	withContext, ok := dialer.(proxy.ContextDialer)
	if !ok {
		return nil, errors.New("the SOCKS5 dialer cannot be cancelled")
	}
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		conn, err := withContext.DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, fmt.Errorf("proxy %s: %w", hostPort, cmp.Or(errors.Unwrap(err), err))
		}
		return &meteredSocket{Conn: conn}, nil
	}, nil
}

func (d shallowDialer) dialDirect(ctx context.Context, network, address string) (net.Conn, error) {
	// Asking DNS for an onion name would tell it where the client is going.
	if host, _, _ := net.SplitHostPort(address); strings.HasSuffix(strings.ToLower(strings.TrimSuffix(host, ".")), ".onion") {
		return nil, errors.New("an onion address needs a proxy")
	}
	conn, err := d.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &meteredSocket{Conn: conn}, nil
}
