package harness

import (
	"bufio"
	"encoding/binary"
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"golang.org/x/time/rate"
)

// The protocol ids, from the specs.
const (
	FilterSubscribe = "/vac/waku/filter-subscribe/2.0.0-beta1"
	FilterPush      = "/vac/waku/filter-push/2.0.0-beta1"
	LegacyFilter    = "/vac/waku/filter/2.0.0-beta1"
	Lightpush       = "/vac/waku/lightpush/3.0.0"
	LegacyLightpush = "/vac/waku/lightpush/2.0.0-beta1"
	Metadata        = "/vac/waku/metadata/1.0.0"
	StoreQuery      = "/vac/waku/store-query/3.0.0"
)

// Peer is a stock go-libp2p host that shares no code with the node.
type Peer struct {
	host.Host
	Node peer.AddrInfo
	// Pushes has each frame that came on either push protocol.
	Pushes chan Fields
}

// NewHost returns a stock host that listens on nothing, and closes it after the test.
func NewHost(t testing.TB, options ...libp2p.Option) host.Host {
	t.Helper()
	h, err := libp2p.New(append([]libp2p.Option{
		libp2p.NoListenAddrs, libp2p.DisableRelay(), libp2p.DisableMetrics(),
		libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New),
	}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// Connect returns a peer that is connected to the node.
func Connect(t testing.TB, node string, options ...libp2p.Option) *Peer {
	t.Helper()
	info, err := peer.AddrInfoFromString(node)
	if err != nil {
		t.Fatal(err)
	}
	p := &Peer{Host: NewHost(t, options...), Node: *info, Pushes: make(chan Fields, 10_000)}
	p.SetStreamHandler(FilterPush, p.readPushes)
	p.SetStreamHandler(LegacyFilter, p.readPushes)
	p.Dial(t)
	return p
}

// Dial connects, or connects again.
func (p *Peer) Dial(t testing.TB) {
	t.Helper()
	if err := p.Connect(t.Context(), p.Node); err != nil {
		t.Fatal(err)
	}
}

// HangUp closes the connection.
func (p *Peer) HangUp() { _ = p.Network().ClosePeer(p.Node.ID) }

// IsConnected reports whether the connection is up.
func (p *Peer) IsConnected() bool { return p.Network().Connectedness(p.Node.ID) == network.Connected }

func (p *Peer) readPushes(stream network.Stream) {
	defer stream.Close()
	p.readEachPush(stream)
}

func (p *Peer) readEachPush(stream io.Reader) {
	for reader, more := bufio.NewReader(stream), true; more; {
		more = p.readPush(reader)
	}
}

func (p *Peer) readPush(reader *bufio.Reader) bool {
	frame, err := readFrame(reader)
	if err == nil {
		p.Pushes <- frame
	}
	return err == nil
}

// ReadLikeNimLibp2p makes the peer close filter pushes unread while it has ten
// streams of them open, as nwaku does. It is slow to get to each stream.
func (p *Peer) ReadLikeNimLibp2p() {
	slots := make(chan struct{}, 10)
	p.SetStreamHandler(FilterPush, func(stream network.Stream) {
		defer stream.Close()
		select {
		case slots <- struct{}{}:
			<-time.After(5 * time.Millisecond)
			p.readEachPush(stream)
			<-slots
		default:
		}
	})
}

// ReadLikeGoWaku makes the peer read one filter push from each stream, and reset
// those past 15 a second, with a burst of 20.
func (p *Peer) ReadLikeGoWaku() {
	limiter := rate.NewLimiter(15, 20)
	p.SetStreamHandler(FilterPush, func(stream network.Stream) {
		if limiter.Allow() && p.readPush(bufio.NewReader(stream)) {
			_ = stream.Close()
		} else {
			_ = stream.Reset()
		}
	})
}

func readFrame(reader *bufio.Reader) (Fields, error) {
	size, err := binary.ReadUvarint(reader)
	if err != nil {
		return nil, err
	}
	frame := make(Fields, size)
	_, err = io.ReadFull(reader, frame)
	return frame, err
}

// Open returns a stream to the node.
func (p *Peer) Open(t testing.TB, id protocol.ID) network.Stream {
	t.Helper()
	stream, err := p.NewStream(network.WithNoDial(t.Context(), "test"), p.Node.ID, id)
	if err != nil {
		t.Fatal(err)
	}
	_ = stream.SetDeadline(time.Now().Add(Patience))
	return stream
}

// Send writes raw bytes, ends the stream and reads the reply. It returns io.EOF
// if the node closed the stream without one.
func (p *Peer) Send(t testing.TB, id protocol.ID, raw []byte) (Fields, error) {
	t.Helper()
	stream := p.Open(t, id)
	defer stream.Close()
	if _, err := stream.Write(raw); err != nil {
		return nil, err
	}
	_ = stream.CloseWrite() // If a reset has overtaken it, only the read calls that a network.ErrReset.
	return readFrame(bufio.NewReader(stream))
}

// Ask sends a request that must get a reply.
func (p *Peer) Ask(t testing.TB, id protocol.ID, request Fields) Fields {
	t.Helper()
	reply, err := p.Send(t, id, request.Frame())
	if err != nil {
		t.Fatalf("%s: %v", id, err)
	}
	return reply
}
