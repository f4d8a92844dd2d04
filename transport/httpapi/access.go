package httpapi

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// guard stands before every route, and decides who may use it.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentSecurityPolicy)
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")

		guestOf(r).asks()
		tokenless, allowedOrigin := s.currentToken() == "" && !s.config.TrustAll, s.admitsOrigin(w, r)
		switch {
		case !allowedOrigin && fromAnotherOrigin(r):
			http.Error(w, "a page on another origin may use only the routes for applications, and only if http-allow-origin names it", http.StatusForbidden)
		case allowedOrigin && r.Method == http.MethodOptions:
			answerPreflight(w)
		case tokenless && clientAddress(r).IsLoopback() && !namesThisMachine(r.Host):
			// A page whose own name was rebound to 127.0.0.1 counts as the same
			// origin in the browser, but it cannot hide that name.
			http.Error(w, "the node has no HTTP token, so it answers only to localhost or an IP address", http.StatusForbidden)
		case r.URL.Path == healthPath:
			next.ServeHTTP(w, r) // never limited: a refused probe would get the node restarted
		case tokenless && !s.trusts(r):
			http.Error(w, "a request from another machine or through a proxy needs a token, and the node has none set", http.StatusForbidden)
		case !s.trusts(r) && !s.hasStreamKey(r):
			header.Add("WWW-Authenticate", `Basic realm="wakurouter", charset="UTF-8"`)
			header.Add("WWW-Authenticate", `Bearer realm="wakurouter"`)
			http.Error(w, "give the node's HTTP token, as a bearer token or as the password", http.StatusUnauthorized)
		case !s.limiter.Allow(limit.NetworkOf(clientAddress(r)).String()):
			// Strangers never get this far, so behind a proxy they cannot use up
			// the operator's share.
			if !retryStream(w, r, "too many requests") {
				retryLater(w, http.StatusTooManyRequests, "too many requests")
			}
		default:
			guestOf(r).letIn(r.ContentLength == 0)
			next.ServeHTTP(w, r)
		}
	})
}

// trusts asks for a token that is set even on loopback, since a reverse proxy
// there need not say that it is one.
func (s *Server) trusts(r *http.Request) bool {
	if s.config.TrustAll {
		return true
	}
	token := s.currentToken()
	if token == "" {
		return clientAddress(r).IsLoopback() && !proxied(r)
	}
	offered, want := sha256.Sum256([]byte(offeredToken(r))), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(offered[:], want[:]) == 1
}

func offeredToken(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return strings.TrimSpace(password)
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// clientAddress is invalid, and so not loopback, unless the client came over IP.
func clientAddress(r *http.Request) netip.Addr {
	remote, _ := netip.ParseAddrPort(r.RemoteAddr)
	return remote.Addr().Unmap()
}

func proxied(r *http.Request) bool {
	return slices.ContainsFunc([]string{"Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip"},
		func(name string) bool { return len(r.Header[name]) > 0 })
}

// namesThisMachine reports whether no DNS server has a say in where host leads.
func namesThisMachine(host string) bool {
	name := strings.ToLower((&url.URL{Host: host}).Hostname())
	return name == "" || name == "localhost" || strings.HasSuffix(name, ".localhost") || net.ParseIP(name) != nil
}

// fromAnotherOrigin spares only a link to the status page, whose source learns nothing.
func fromAnotherOrigin(r *http.Request) bool {
	if r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document" {
		return false
	}
	// The standard check lets every read through, so ask it as if for a write.
	asWrite := &http.Request{Method: http.MethodPost, URL: r.URL, Host: r.Host, Header: r.Header}
	return new(http.CrossOriginProtection).Check(asWrite) != nil
}
