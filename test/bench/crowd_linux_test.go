package bench

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// peerKind is how a peer connects, and takes pushes.
type peerKind struct {
	// agent tells the node whether the peer keeps a stream.
	agent     string
	webSocket bool
	// mplex is played by our light client, since go-libp2p has dropped it. All others are stock hosts.
	mplex bool
}

var (
	streamEach = peerKind{agent: "light-peer"}
	keptTCP    = peerKind{agent: "js-waku"}
	keptWS     = peerKind{agent: "js-waku", webSocket: true}
	browser    = peerKind{agent: "js-waku", webSocket: true, mplex: true}
)

// crowd is the peers of one program. They count pushes as they arrive.
type crowd struct {
	b        *testing.B
	node     *program
	received atomic.Int64

	mu    sync.Mutex
	peers []io.Closer
}

func topicOf(group int) string { return fmt.Sprintf("/bench/1/%d/proto", group) }

// inParallel makes so many calls, of which inFlight are in progress at a time.
func (c *crowd) inParallel(calls, inFlight int, call func(ctx context.Context, i int) error) {
	var next atomic.Int64
	workers, ctx := errgroup.WithContext(c.b.Context())
	for range inFlight {
		workers.Go(func() (err error) {
			for i := int(next.Add(1)) - 1; i < calls && err == nil; i = int(next.Add(1)) - 1 {
				err = call(ctx, i)
			}
			return err
		})
	}
	check(c.b, workers.Wait())
}

// join subscribes so many peers, spread over groups that each share a content topic.
func (c *crowd) join(kind peerKind, count, groups int) {
	c.inParallel(count, 16, func(ctx context.Context, i int) error {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if kind.mplex {
			conn, err := c.dialByMplex(ctx, nil)
			if err != nil {
				return err
			}
			return conn.Subscribe(ctx, pubsubTopic, topicOf(i%groups))
		}
		h, node, err := c.connect(ctx, kind)
		if err != nil {
			return err
		}
		return ask(ctx, h, node, harness.FilterSubscribe, harness.Fields{}.Text(1, "id").Uint(2, 1).Text(10, pubsubTopic).Text(11, topicOf(i%groups)), accepted())
	})
}

// dialByMplex connects as a browser does. Without a key it is a new peer.
func (c *crowd) dialByMplex(ctx context.Context, key crypto.PrivKey) (*client.Conn, error) {
	conn, err := client.Dial(ctx, c.node.ws, client.Config{
		Identity: key, Agent: browser.agent, Muxer: client.Mplex, OnMessage: func(*messages.Entry) { c.received.Add(1) },
	})
	if err == nil {
		c.keep(conn)
	}
	return conn, err
}

func (c *crowd) connect(ctx context.Context, kind peerKind) (host.Host, peer.ID, error) {
	address := c.node.tcp
	if kind.webSocket {
		address = c.node.ws
	}
	node, err := peer.AddrInfoFromString(address)
	if err != nil {
		return nil, "", err
	}
	key, _, err := crypto.GenerateSecp256k1Key(rand.Reader) // as Waku's clients have
	if err != nil {
		return nil, "", err
	}
	h, err := newStockHost(libp2p.NoListenAddrs, libp2p.Identity(key), libp2p.UserAgent(kind.agent), libp2p.Transport(websocket.New))
	if err != nil {
		return nil, "", err
	}
	c.keep(h)
	h.SetStreamHandler(pushID, c.countPushes)
	h.SetStreamHandler(harness.Metadata, answerMetadata)
	return h, node.ID, h.Connect(ctx, *node)
}

func (c *crowd) keep(p io.Closer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.peers = append(c.peers, p)
}

func (c *crowd) leave() {
	c.inParallel(len(c.peers), 16, func(_ context.Context, i int) error {
		_ = c.peers[i].Close() // The node has gone.
		return nil
	})
	c.peers = nil
}

func (c *crowd) countPushes(s network.Stream) {
	defer s.Close()
	for r := bufio.NewReaderSize(s, 2*payloadSize); ; c.received.Add(1) {
		size, err := binary.ReadUvarint(r)
		if err != nil || size < payloadSize {
			return
		}
		if _, err := r.Discard(int(size)); err != nil {
			return
		}
	}
}

// answerMetadata names cluster 0, without which other kinds of node hang up.
func answerMetadata(s network.Stream) {
	defer s.Close()
	_, _ = s.Read(make([]byte, 256))
	_, _ = s.Write(harness.Fields{}.Uint(1, 0).Frame())
}

// publisher returns a function that publishes on one connection, by the lightpush that every node has.
func (c *crowd) publisher() func(ctx context.Context, group int) error {
	h, node, err := c.connect(c.b.Context(), streamEach)
	check(c.b, err)
	return func(ctx context.Context, group int) error {
		payload := make([]byte, payloadSize)
		_, _ = rand.Read(payload)
		message := harness.Fields{}.Bytes(1, payload).Text(2, topicOf(group)).Uint(10, protowire.EncodeZigZag(time.Now().UnixNano()))
		request := harness.Fields{}.Text(1, "id").Bytes(2, harness.Fields{}.Text(1, pubsubTopic).Bytes(2, message))
		return ask(ctx, h, node, harness.LegacyLightpush, request, harness.Fields{}.Uint(1, 1))
	}
}

// await returns once so many pushes have come in all, and fails if more have.
func (c *crowd) await(pushes int) {
	harness.Eventually(c.b, "the pushes", func() bool { return c.received.Load() >= int64(pushes) })
	if got := c.received.Load(); got != int64(pushes) {
		c.b.Fatalf("%d pushes came for %d", got, pushes)
	}
}

func ask(ctx context.Context, h host.Host, node peer.ID, id string, request harness.Fields, success []byte) error {
	s, err := h.NewStream(ctx, node, protocol.ID(id))
	if err != nil {
		return err
	}
	defer s.Close()
	if _, err := s.Write(request.Frame()); err != nil {
		return err
	}
	var reply []byte
	r := bufio.NewReaderSize(s, 64)
	size, err := binary.ReadUvarint(r)
	if err == nil {
		reply, err = io.ReadAll(io.LimitReader(r, int64(size)))
	}
	if err == nil && !bytes.Contains(reply, success) {
		err = fmt.Errorf("%s was refused: %q", id, reply)
	}
	return err
}
