package client_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	chat     = "/app/1/chat/proto"
	shard    = "/waku/2/rs/0/3"
	patience = 30 * time.Second
	// brief is a timeout that a test waits out, and that its dials and other requests must not meet.
	brief = 5 * time.Second
)

// standIn is a stock go-libp2p host that answers as a test tells it to. It
// plays the nodes that ours is not: older, stricter or broken ones.
type standIn struct{ host.Host }

func newStandIn(t testing.TB, options ...libp2p.Option) standIn {
	t.Helper()
	if len(options) == 0 {
		options = []libp2p.Option{libp2p.Transport(tcp.NewTCPTransport), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")}
	}
	h, err := libp2p.New(append(options, libp2p.Security(noise.ID, noise.New), libp2p.DisableRelay(), libp2p.DisableMetrics(),
		libp2p.ResourceManager(&network.NullResourceManager{}))...)
	must(t, err)
	t.Cleanup(func() { _ = h.Close() })
	return standIn{h}
}

func (s standIn) address() string { return s.Addrs()[0].String() + "/p2p/" + s.ID().String() }

// answer replies to each request on a protocol, or only closes the stream for nil.
func answer[R any, P interface {
	*R
	proto.Message
}](s standIn, id protocol.ID, reply func(P) proto.Message) {
	s.SetStreamHandler(id, func(stream network.Stream) {
		defer stream.Close()
		request := P(new(R))
		if err := wire.ReadMessage(stream, wire.MaxMessageFrame, request); err != nil {
			return
		}
		if response := reply(request); response != nil {
			_ = wire.WriteMessage(stream, response)
		}
	})
}

func (s standIn) serveShards(cluster uint32, shards ...uint32) {
	answer(s, wire.MetadataID, func(*wire.Metadata) proto.Message { return &wire.Metadata{ClusterId: &cluster, Shards: shards} })
}

func (s standIn) serveFilter(status func(*wire.FilterRequest) uint32) {
	answer(s, wire.FilterSubscribeID, func(request *wire.FilterRequest) proto.Message {
		return &wire.FilterResponse{RequestId: request.RequestId, StatusCode: new(status(request))}
	})
}

// streamToClient opens a stream to the only peer.
func (s standIn) streamToClient(t testing.TB, id protocol.ID) network.Stream {
	t.Helper()
	stream, err := s.NewStream(t.Context(), s.Network().Peers()[0], id)
	must(t, err)
	must(t, stream.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { _ = stream.Reset() })
	return stream
}

func dial(t testing.TB, address string, config client.Config) *client.Conn {
	t.Helper()
	conn, err := client.Dial(t.Context(), address, config)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func text(payload string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: chat, Payload: []byte(payload)}
}

// journal collects what other goroutines report.
type journal[T any] struct {
	mu    sync.Mutex
	items []T
}

func (j *journal[T]) add(item T) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.items = append(j.items, item)
}

func (j *journal[T]) all() []T {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.items[:len(j.items):len(j.items)]
}

func (j *journal[T]) await(t testing.TB, count int) []T {
	t.Helper()
	eventually(t, "enough to arrive", func() bool { return len(j.all()) >= count })
	return j.all()
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for tick := time.Tick(2 * time.Millisecond); !holds(); <-tick {
		if ctx.Err() != nil {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func payloads(entries []*messages.Entry) []string {
	var texts []string
	for _, entry := range entries {
		texts = append(texts, string(entry.GetMessage().GetPayload()))
	}
	return texts
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("got error %v, want one that says %q", err, cause)
	}
}

func wantCode(t testing.TB, err error, code messages.Code) {
	t.Helper()
	if failure, ok := errors.AsType[*messages.Failure](err); !ok || failure.GetCode() != code {
		t.Errorf("got error %v, want %v", err, code)
	}
}
