// Package proxy finds the client behind a reverse proxy. It does so where a connection or a
// request comes in, so that all that follows sees the client's address as the remote one.
package proxy

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const forwardedFor = "X-Forwarded-For"

// warnFor is how long a warning outlasts its latest cause.
const warnFor = 10 * time.Minute

// Trust decides whose word is taken for a client's address.
type Trust struct {
	ranges []netip.Prefix
	// server names, in a warning, the part of the node that the proxy stands before.
	server                string
	untrusted, unreadable notice
}

// New trusts the proxies in some ranges, which may be none.
func New(server string, ranges []netip.Prefix) *Trust { return &Trust{ranges: ranges, server: server} }

func (t *Trust) has(address netip.Addr) bool {
	return slices.ContainsFunc(t.ranges, func(r netip.Prefix) bool { return r.Contains(address.WithZone("")) })
}

// isNear tells the senders that are likely to be the operator's own. A header from any other says nothing of the node's set-up.
func isNear(address netip.Addr) bool { return address.IsLoopback() || address.IsPrivate() }

// ClientOf returns where a request came from. Its port is 0 if a proxy has left that out.
func (t *Trust) ClientOf(sender netip.AddrPort, header http.Header) netip.AddrPort {
	sender = unmapped(sender)
	lines := header.Values(forwardedFor)
	if len(lines) == 0 {
		return sender
	}
	if !t.has(sender.Addr()) {
		t.noteUntrusted(sender.Addr(), forwardedFor)
		return sender
	}
	// Each proxy appends its own sender, so all before the last stranger is that stranger's invention.
	for _, hop := range slices.Backward(strings.Split(strings.Join(lines, ","), ",")) {
		named, err := parseHop(strings.TrimSpace(hop))
		if err != nil {
			t.noteUnreadable(sender.Addr(), err)
			break
		}
		if !canName(sender, named) {
			break
		}
		if sender = named; !t.has(sender.Addr()) {
			break
		}
	}
	return sender
}

// canName keeps the privileges of loopback from a client on another machine's.
func canName(proxy, client netip.AddrPort) bool {
	return proxy.Addr().IsLoopback() || !client.Addr().IsLoopback()
}

func parseHop(text string) (netip.AddrPort, error) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return unmapped(withPort), nil
	}
	address, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%s has %.60q, which is no IP address", forwardedFor, text)
	}
	return unmapped(netip.AddrPortFrom(address, 0)), nil
}

func unmapped(address netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(address.Addr().Unmap().WithZone(""), address.Port())
}

func (t *Trust) noteUntrusted(sender netip.Addr, header string) {
	if isNear(sender) {
		t.untrusted.raise(messages.Warnf("proxy_untrusted",
			"%s sends %s to %s and is not trusted, so its clients cannot be told apart: if it is your proxy, set --trusted-proxy %s", sender, header, t.server, sender))
	}
}

func (t *Trust) noteUnreadable(sender netip.Addr, cause error) {
	t.unreadable.raise(messages.Warnf("proxy_unreadable", "the trusted proxy %s does not tell %s who its client is: %.200v", sender, t.server, cause))
}

// Warnings tells of the proxies that have lately been at odds with the settings.
func (t *Trust) Warnings() []*messages.Warning {
	return append(t.untrusted.standing(), t.unreadable.standing()...)
}

// notice is a warning that lapses.
type notice struct{ latest atomic.Pointer[raised] }

type raised struct {
	warning *messages.Warning
	at      time.Time
}

func (n *notice) raise(warning *messages.Warning) { n.latest.Store(&raised{warning, time.Now()}) }

func (n *notice) standing() []*messages.Warning {
	if latest := n.latest.Load(); latest != nil && time.Since(latest.at) < warnFor {
		return []*messages.Warning{latest.warning}
	}
	return nil
}
