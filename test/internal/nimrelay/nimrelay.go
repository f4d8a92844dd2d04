// Package nimrelay is a relay peer with the habits of nim-libp2p, as nwaku uses it.
// It shares no code with the node.
//
//   - It names its topic when its own stream opens, and at no other time.
//   - It opens that stream when a peer first connects and whenever the stream ends,
//     but never again after one failure.
//   - It resets a stream that is idle, and closes one at a frame over its limit.
//   - It answers a ping with a pong.
//   - It asks for at most ten gossiped messages a second.
package nimrelay

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const (
	relayID   = "/vac/waku/relay/2.0.0"
	askBudget = 10
)

// Habits are the peer's settings.
type Habits struct {
	Topic string
	// Idle is how long a stream may be silent. Zero means five minutes.
	Idle time.Duration
	// FrameLimit is the longest frame that it reads. Zero means 150 KiB.
	FrameLimit int
	// MeshIsFull answers each graft with a prune.
	MeshIsFull bool
}

// Counts are what the peer has seen.
type Counts struct {
	// Payloads are those of the messages, once each, in the order of their coming.
	Payloads []string
	// Streams counts those opened to it, of which it ended some as Idle or at a frame TooLong.
	Streams, Idle, TooLong int
	// Pings counts the pings, and Prunes the grafts that it refused.
	Pings, Prunes int
	// Pruned counts the prunes that it was sent.
	Pruned int
}

// Peer relays with one node at a time.
type Peer struct {
	host.Host
	habits Habits

	mu      sync.Mutex
	counts  Counts
	seen    map[[32]byte]bool
	own     network.Stream
	theirs  []network.Stream
	givesUp bool
	asked   int
	askedAt time.Time
}

// Start returns a peer that listens on loopback until the test ends.
func Start(t testing.TB, habits Habits) *Peer {
	t.Helper()
	habits.Idle, habits.FrameLimit = cmp.Or(habits.Idle, 5*time.Minute), cmp.Or(habits.FrameLimit, 150<<10)
	p := &Peer{Host: harness.NewListener(t, libp2p.UserAgent("nwaku")), habits: habits, seen: map[[32]byte]bool{}}
	p.SetStreamHandler(relayID, p.read)
	p.Network().Notify(&network.NotifyBundle{ConnectedF: func(n network.Network, conn network.Conn) {
		if len(n.ConnsToPeer(conn.RemotePeer())) == 1 {
			go p.keepOwnStream(conn)
		}
	}})
	return p
}

// Addr is the peer's multiaddr.
func (p *Peer) Addr() string { return harness.AddrOf(p) }

// Counts returns what the peer has seen so far.
func (p *Peer) Counts() Counts {
	p.mu.Lock()
	defer p.mu.Unlock()
	counts := p.counts
	counts.Payloads = slices.Clone(counts.Payloads)
	return counts
}

// Publish sends a message, and reports whether there was a stream to write it to.
func (p *Peer) Publish(message harness.Fields) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.seen[sha256.Sum256(message)] = true
	return p.send(harness.Fields{}.Bytes(2, harness.Fields{}.Bytes(2, message).Text(4, p.habits.Topic)))
}

// Send is Publish for any frame.
func (p *Peer) Send(rpc harness.Fields) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.send(rpc)
}

func (p *Peer) send(rpc harness.Fields) bool {
	if p.own == nil {
		return false
	}
	_, err := p.own.Write(rpc.Frame())
	return err == nil
}

// ResetTheirs resets the streams that were opened to the peer, as if they were idle.
func (p *Peer) ResetTheirs() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, stream := range p.theirs {
		_ = stream.Reset()
	}
	p.theirs = nil
}

// GiveUpOwn ends the peer's own stream, as if the next had failed to open.
func (p *Peer) GiveUpOwn() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.givesUp = true
	_ = p.own.Reset()
}

func (p *Peer) keepOwnStream(first network.Conn) {
	for again := true; again; {
		stream, err := p.NewStream(network.WithNoDial(context.Background(), "relay"), first.RemotePeer(), relayID)
		if err != nil {
			return
		}
		p.mu.Lock()
		p.own = stream
		p.send(harness.Fields{}.Bytes(1, harness.Fields{}.Uint(1, 1).Text(2, p.habits.Topic)))
		p.mu.Unlock()
		_, _ = io.Copy(io.Discard, stream)
		_ = stream.Reset()
		p.mu.Lock()
		if p.own == stream {
			p.own = nil
		}
		again, p.givesUp = !p.givesUp, false
		p.mu.Unlock()
	}
}

func (p *Peer) count(counter *int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	*counter++
}

func (p *Peer) read(stream network.Stream) {
	p.mu.Lock()
	p.counts.Streams++
	p.theirs = append(p.theirs, stream)
	p.mu.Unlock()
	for reader := bufio.NewReader(stream); ; {
		_ = stream.SetReadDeadline(time.Now().Add(p.habits.Idle))
		size, err := binary.ReadUvarint(reader)
		if size > uint64(p.habits.FrameLimit) {
			p.count(&p.counts.TooLong)
			_ = stream.Close()
			return
		}
		rpc := make(harness.Fields, size)
		if err == nil {
			_ = stream.SetReadDeadline(time.Time{})
			_, err = io.ReadFull(reader, rpc)
		}
		if err != nil {
			if os.IsTimeout(err) {
				p.count(&p.counts.Idle)
			}
			_ = stream.Reset()
			return
		}
		p.take(rpc)
	}
}

func (p *Peer) take(rpc harness.Fields) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, ping := range rpc.All(60) {
		p.counts.Pings++
		p.send(harness.Fields{}.Bytes(61, ping))
	}
	for _, message := range rpc.All(2) {
		data := message.All(2)[0]
		if id := sha256.Sum256(data); !p.seen[id] {
			p.seen[id] = true
			p.counts.Payloads = append(p.counts.Payloads, string(data.All(1)[0]))
		}
	}
	for _, control := range rpc.All(3) {
		p.askFor(control.All(1))
		p.counts.Pruned += len(control.All(4))
		if len(control.All(3)) > 0 && p.habits.MeshIsFull {
			p.counts.Prunes++
			p.send(harness.Fields{}.Bytes(3, harness.Fields{}.Bytes(4, harness.Fields{}.Text(1, p.habits.Topic).Uint(3, 600))))
		}
	}
}

func (p *Peer) askFor(offers []harness.Fields) {
	if time.Since(p.askedAt) > time.Second {
		p.asked, p.askedAt = 0, time.Now()
	}
	var wanted harness.Fields
	for _, offer := range offers {
		for _, id := range offer.All(2) {
			if !p.seen[[32]byte(id)] && p.asked < askBudget {
				p.asked++
				wanted = wanted.Bytes(1, id)
			}
		}
	}
	if wanted != nil {
		p.send(harness.Fields{}.Bytes(3, harness.Fields{}.Bytes(2, wanted)))
	}
}
