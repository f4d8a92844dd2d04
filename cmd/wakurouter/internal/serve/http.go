package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"net/url"
	"os"
	"strconv"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/mail"
)

// origin is one whose pages may use the routes for applications.
type origin string

func (o *origin) UnmarshalText(text []byte) error {
	*o = origin(text)
	return httpapi.CheckOrigins(string(text))
}

func (s *Settings) httpConfig() (httpapi.Config, error) {
	config := httpapi.Config{Version: Version(), Rate: s.Limits.RateLimit.of("http"), NoRateLimit: s.Limits.RateLimit.off()}
	config.TrustedProxies = s.Network.proxies()
	config.MaxStreams = int(s.HTTP.MaxStreams.value)
	for _, allowed := range s.HTTP.AllowOrigin {
		config.AllowOrigins += string(allowed) + ","
	}
	if s.HTTP.Pprof {
		config.Debug = profiles()
	}
	var err error
	config.Token, err = textfile.Passphrase("http-token", string(s.HTTP.Token), s.HTTP.TokenFile)
	if config.Token != "" && len(config.Token) < httpapi.MinTokenLength {
		err = fmt.Errorf("http-token needs at least %d characters: make one with `openssl rand -hex 16`", httpapi.MinTokenLength)
	}
	return config, err
}

// profiles leaves out the command line, which may hold secrets.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

// startHTTP comes before the node, so that health probes get an answer while
// a large store opens.
func (p *process) startHTTP() error {
	settings, config := p.settings.HTTP, p.plan.http
	if settings.Address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", string(settings.Address))
	if cause, ok := errors.AsType[*os.SyscallError](err); ok {
		err = cause.Err
	}
	if err != nil {
		return fmt.Errorf("cannot listen for HTTP on %s: %w (is a node running already? --http takes another address, or off)", settings.Address, err)
	}
	bound := listener.Addr().(*net.TCPAddr)
	p.httpURL = httpURL(bound, settings.TLS)
	switch {
	case bound.IP.IsLoopback():
	case config.Token == "":
		p.log.Warn("other machines get only /health over HTTP, since no http-token is set")
	case !settings.TLS:
		p.log.Warn("the HTTP token crosses the network unencrypted: set http-tls unless the network is private")
	}
	if settings.TLS {
		listener = tls.NewListener(listener, p.plan.node.Network.TLS)
	}
	config.Logger, config.Registerer, config.Gatherer = p.log, p.metrics, p.metrics
	if p.http, err = httpapi.Serve(listener, config); err == nil {
		p.onStop(p.stopHTTP)
	}
	return err
}

// stopHTTP comes after the node has answered every request, so cutting off a
// slow client or a long profile loses nothing and is no failure.
func (p *process) stopHTTP(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if err := p.http.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil
}

// httpURL names loopback for a server on all addresses, since that one works everywhere.
func httpURL(bound *net.TCPAddr, secure bool) string {
	u := url.URL{Scheme: "http", Host: bound.String()}
	if bound.IP.IsUnspecified() {
		u.Host = "127.0.0.1:" + strconv.Itoa(bound.Port)
	}
	if secure {
		u.Scheme = "https"
	}
	return u.String()
}

// withMailPeers is a node whose peers include those of its mailserver.
type withMailPeers struct {
	*supervisor.Node
	mail *mail.Server
}

func (n withMailPeers) Peers() []*messages.Peer {
	if n.mail == nil {
		return n.Node.Peers()
	}
	return append(n.Node.Peers(), n.mail.Peers()...)
}
