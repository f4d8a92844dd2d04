package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/multiformats/go-multistream"
	"golang.org/x/net/websocket"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// connect builds a multiplexed, encrypted connection by hand. A libp2p host
// would cost many times the memory, and would resolve names on its own.
func connect(ctx context.Context, to address, key crypto.PrivKey, config Config) (*session, error) {
	dial, err := ProxyDialer(config.Proxy)
	if err != nil {
		return nil, err
	}
	if config.Proxy == "" {
		dial = shallowDialer{to.barred, config.CheckAddress}.dialDirect
	}
	socket, err := dial(ctx, to.network, to.hostPort())
	if err != nil {
		return nil, err
	}
	ip, _ := netip.ParseAddr(to.host) // a name that a proxy has looked up counts as public
	if remote, is := socket.RemoteAddr().(*net.TCPAddr); is && config.Proxy == "" {
		ip = remote.AddrPort().Addr()
	}
	if config.WrapSocket != nil {
		socket = &meteredSocket{Conn: config.WrapSocket(socket)}
	}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	muxed, err := upgrade(ctx, socket, to, key, config)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = socket.Close()
		if muxed != nil {
			_ = muxed.Close()
		}
		return nil, err
	}
	return &session{socket: socket, muxed: muxed, reach: book.ReachOf(ip)}, nil
}

func upgrade(ctx context.Context, conn net.Conn, to address, key crypto.PrivKey, config Config) (network.MuxedConn, error) {
	var err error
	if to.tls {
		if conn, err = startTLS(ctx, conn, to, config.TLS); err != nil {
			return nil, fmt.Errorf("TLS: %w", err)
		}
	}
	if to.websocket {
		if conn, err = startWebSocket(conn, to); err != nil {
			return nil, fmt.Errorf("it does not answer as a WebSocket: %w", err)
		}
	}
	muxers := offeredMuxers(config.Muxer)
	secure, err := startNoise(ctx, conn, to.node, key, muxers)
	if err != nil {
		return nil, err
	}
	return startMuxer(secure, muxers)
}

func startTLS(ctx context.Context, conn net.Conn, to address, given *tls.Config) (net.Conn, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if given != nil {
		config = given.Clone()
	}
	config.ServerName = cmp.Or(config.ServerName, to.serverName)
	secure := tls.Client(conn, config)
	return secure, secure.HandshakeContext(ctx)
}

func startWebSocket(conn net.Conn, to address) (net.Conn, error) {
	host := net.JoinHostPort(to.serverName, to.port)
	socket, err := websocket.NewClient(&websocket.Config{
		Location: &url.URL{Scheme: "ws", Host: host, Path: "/" + strings.TrimPrefix(to.path, "/")},
		Origin:   &url.URL{Scheme: "http", Host: host},
		Version:  websocket.ProtocolVersionHybi13,
	}, conn)
	if err != nil {
		return nil, err
	}
	socket.PayloadType = websocket.BinaryFrame
	return socket, nil
}

func startNoise(ctx context.Context, conn net.Conn, node peer.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (sec.SecureConn, error) {
	if err := multistream.SelectProtoOrFail(noise.ID, conn); err != nil {
		return nil, fmt.Errorf("it does not answer as a libp2p node with Noise: %w", err)
	}
	transport, err := noise.New(noise.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	secure, err := transport.SecureOutbound(ctx, conn, node)
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return nil, fmt.Errorf("the node there has peer id %s, not %s", mismatch.Actual, mismatch.Expected)
	}
	if err != nil {
		return nil, fmt.Errorf("handshake: %w", err)
	}
	return secure, nil
}

func offeredMuxers(choice Muxer) []upgrader.StreamMuxer {
	var muxers []upgrader.StreamMuxer
	if choice != Mplex {
		muxers = append(muxers, upgrader.StreamMuxer{ID: yamux.ID, Muxer: yamux.DefaultTransport})
	}
	if choice != Yamux {
		muxers = append(muxers, upgrader.StreamMuxer{ID: mux.MplexID, Muxer: mux.Mplex(mux.Config{})})
	}
	return muxers
}

func startMuxer(conn sec.SecureConn, muxers []upgrader.StreamMuxer) (network.MuxedConn, error) {
	var offered []protocol.ID
	for _, muxer := range muxers {
		offered = append(offered, muxer.ID)
	}
	chosen := conn.ConnState().StreamMultiplexer
	if chosen == "" { // only go-libp2p and js-libp2p choose within the handshake
		var err error
		if chosen, err = multistream.SelectOneOf(offered, conn); err != nil {
			return nil, fmt.Errorf("choosing a muxer: %w", err)
		}
	}
	return muxers[slices.Index(offered, chosen)].Muxer.NewConn(conn, false, &network.NullScope{})
}
