//go:build unix

package bench

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const (
	subscribeID = "/vac/waku/filter-subscribe/2.0.0-beta1"
	pushID      = "/vac/waku/filter-push/2.0.0-beta1"
	// peersVariable makes the test binary play the peers.
	peersVariable = "WAKUROUTER_BENCH_PEERS"
	patience      = time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(peersVariable) == "" {
		harness.Main(m)
		return
	}
	if err := playPeers(os.Getenv(peersVariable)); err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

// peers is the process that plays them. It reads a number of pushes, and answers
// once that many more have come. To zero it answers with their p99 latency.
type peers struct {
	in  io.Writer
	out *bufio.Reader
}

func startPeers(b *testing.B, address, agent string, count int) peers {
	binary, err := os.Executable()
	check(b, err)
	child := exec.CommandContext(b.Context(), binary)
	child.Env, child.Stderr = append(os.Environ(), fmt.Sprintf("%s=%s %s %d", peersVariable, address, agent, count)), os.Stderr
	in, err := child.StdinPipe()
	check(b, err)
	out, err := child.StdoutPipe()
	check(b, err)
	check(b, child.Start())
	b.Cleanup(func() { _ = child.Wait() }) // The context has ended it.
	p := peers{in, bufio.NewReader(out)}
	p.takeP99(b)
	return p
}

func (p peers) await(b *testing.B, pushes int) (answer int64) {
	fmt.Fprintln(p.in, pushes)
	_, err := fmt.Fscanln(p.out, &answer)
	check(b, err)
	return answer
}

func (p peers) takeP99(b *testing.B) time.Duration { return time.Duration(p.await(b, 0)) }

func playPeers(settings string) error {
	var address, agent string
	var count int
	if _, err := fmt.Sscan(settings, &address, &agent, &count); err != nil {
		return err
	}
	t := &tally{latency: hdrhistogram.New(1000, patience.Nanoseconds(), 2), even: make(chan struct{}, 1)}
	var joining errgroup.Group
	joining.SetLimit(16)
	for range count {
		joining.Go(func() error { return join(address, agent, t.receive) })
	}
	if err := joining.Wait(); err != nil {
		return err
	}
	for in := bufio.NewReader(os.Stdin); ; {
		var pushes int
		if _, err := fmt.Fscanln(in, &pushes); err != nil {
			return err
		}
		if pushes == 0 {
			fmt.Println(t.takeP99())
			continue
		}
		t.add(-pushes, 0)
		select {
		case <-t.even:
			fmt.Println(pushes)
		case <-time.After(patience):
			return errors.New("pushes were lost or repeated")
		}
	}
}

func newStockHost(options ...libp2p.Option) (host.Host, error) {
	return libp2p.New(append(options, libp2p.Transport(tcp.NewTCPTransport), libp2p.Security(noise.ID, noise.New),
		libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.DisableRelay(), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery())...)
}

func join(address, agent string, receive network.StreamHandler) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	node, err := peer.AddrInfoFromString(address)
	if err != nil {
		return err
	}
	h, err := newStockHost(libp2p.NoListenAddrs, libp2p.UserAgent(agent))
	if err != nil {
		return err
	}
	h.SetStreamHandler(pushID, receive)
	if err := h.Connect(ctx, *node); err != nil {
		return err
	}
	s, err := h.NewStream(ctx, node.ID, subscribeID)
	if err != nil {
		return err
	}
	defer s.Close()
	request := append(appendField(nil, 1, []byte("id")), 2<<3, 1) // Field 2 says subscribe.
	request = appendField(appendField(request, 10, []byte(pubsubTopic)), 11, []byte(contentTopic))
	if _, err := s.Write(protowire.AppendBytes(nil, request)); err != nil {
		return err
	}
	reply, err := io.ReadAll(s)
	if err == nil && !bytes.Contains(reply, accepted()) {
		err = fmt.Errorf("the subscription was refused: %q", reply)
	}
	return err
}

// accepted is the status field of a successful reply.
func accepted() []byte { return protowire.AppendVarint([]byte{10 << 3}, 200) }

func appendField(dst []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, number, protowire.BytesType), value)
}

// tally signals when the pushes that came equal those announced.
type tally struct {
	mu      sync.Mutex
	surplus int
	latency *hdrhistogram.Histogram
	even    chan struct{}
}

func (t *tally) receive(s network.Stream) {
	defer s.Close()
	for r := bufio.NewReaderSize(s, 16); ; {
		size, err := binary.ReadUvarint(r)
		if err != nil {
			return
		}
		frame := make([]byte, size)
		if _, err := io.ReadFull(r, frame); err != nil {
			return
		}
		var message messages.WakuMessage
		if encoded, _ := protowire.ConsumeBytes(frame[1:]); proto.Unmarshal(encoded, &message) == nil && len(message.Payload) == payloadSize {
			t.add(1, time.Since(time.Unix(0, message.Timestamp)))
		}
	}
}

func (t *tally) add(pushes int, latency time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if pushes > 0 {
		_ = t.latency.RecordValue(latency.Nanoseconds()) // Nothing outlasts patience.
	}
	if t.surplus += pushes; t.surplus == 0 {
		t.even <- struct{}{}
	}
}

func (t *tally) takeP99() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.latency.Reset()
	return t.latency.ValueAtPercentile(99)
}
