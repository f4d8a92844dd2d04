package transport

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	dto "github.com/prometheus/client_model/go"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// pipeStream is a stream whose deadlines run in virtual time.
type pipeStream struct {
	network.Stream
	pipe net.Conn
}

func (s pipeStream) Read(b []byte) (int, error)          { return s.pipe.Read(b) }
func (s pipeStream) Write(b []byte) (int, error)         { return s.pipe.Write(b) }
func (s pipeStream) Close() error                        { return s.pipe.Close() }
func (s pipeStream) CloseWrite() error                   { return nil }
func (s pipeStream) SetReadDeadline(at time.Time) error  { return s.pipe.SetReadDeadline(at) }
func (s pipeStream) SetWriteDeadline(at time.Time) error { return s.pipe.SetWriteDeadline(at) }

// exchangeWith returns an exchange whose peer sends these bytes, and then does nothing.
func exchangeWith(t *testing.T, s *Server, sent []byte) *exchange {
	ours, theirs := net.Pipe()
	t.Cleanup(func() { _ = theirs.Close() })
	go func() { _, _ = io.Copy(theirs, bytes.NewReader(sent)) }()
	return &exchange{
		server: s, family: family{maxFrame: wire.MaxMessageFrame}, conn: &connection{}, stream: pipeStream{pipe: ours}, afterReply: func() {},
	}
}

func TestEachStageOfAnExchangeHasADeadline(t *testing.T) {
	request := wire.Frame([]byte("request"))
	for stage, c := range map[string]struct {
		sent  []byte
		limit time.Duration
	}{
		"nothing sent":   {nil, 5 * time.Minute},
		"half sent":      {request[:3], 30 * time.Second},
		"reply not read": {request, 30 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			err := exchangeWith(t, unstarted(Config{}, 0, &bytes.Buffer{}), c.sent).run(func(*exchange) ([]byte, error) { return []byte("reply"), nil })
			if !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) != c.limit {
				t.Errorf("%s: %v after %v", stage, err, time.Since(began))
			}
		})
	}
}

func TestOneAddressLeavesOthersRoomInTransfer(t *testing.T) {
	s := unstarted(Config{}, 0, &bytes.Buffer{})
	var held []*exchange
	hold := func(address string, size int64) error {
		x := &exchange{server: s, conn: &connection{}, boundedAddress: netip.MustParseAddr(address)}
		held = append(held, x)
		return x.holdTransfer(size)
	}
	for range 10 {
		_ = hold("192.0.2.1", maxConnectionTransfer) // as many as it may
	}
	if err := hold("192.0.2.1", 150<<10); err != nil {
		t.Errorf("a neighbour is told: %v", err)
	}
	for range DefaultMaxConnectionsPerAddress {
		_ = hold("192.0.2.1", modestTransfer)
	}
	if err := hold("192.0.2.2", messages.MaxPageBytes); err != nil {
		t.Errorf("another address is told: %v", err)
	}
	for _, x := range held {
		x.releaseTransfer()
	}
	if err := hold("192.0.2.1", maxConnectionTransfer); err != nil {
		t.Errorf("once all is released: %v", err)
	}
}

func TestTheBytesInTransferAreBoundedInTotal(t *testing.T) {
	s := unstarted(Config{}, 0, &bytes.Buffer{})
	var held []*exchange
	fill := func(size int64) (connections int) {
		for x := exchangeWith(t, s, nil); x.holdTransfer(size) == nil; x = exchangeWith(t, s, nil) {
			held, connections = append(held, x), connections+1
		}
		return connections
	}
	if greedy, modest := fill(32<<20), fill(256<<10); greedy != 6 || modest != 256 {
		t.Errorf("%d greedy connections left room for %d modest ones", greedy, modest)
	}
	outcome := func(size int) messages.Code {
		x := exchangeWith(t, s, wire.Frame(make([]byte, size)))
		defer x.releaseTransfer()
		if err := x.readRequest(); err != nil {
			t.Fatal(err)
		}
		return messages.AsFailure(x.readErr).GetCode()
	}
	if small, large := outcome(4000), outcome(5000); small != 0 || large != messages.Code_CODE_UNAVAILABLE {
		t.Errorf("a small request met %v, and a large one %v", small, large)
	}
	held[0].releaseTransfer()
	if large := outcome(5000); large != 0 || s.inTransfer.Held() != 7*32<<20 {
		t.Errorf("with room again: %v, and %d bytes are held", large, s.inTransfer.Held())
	}
}

// trickle moves so many bytes every 20 s, through a pipe's Read or Write.
func trickle(move func([]byte) (int, error), data []byte, step int) {
	for piece := range slices.Chunk(data, step) {
		if _, err := move(piece); err != nil {
			return
		}
		time.Sleep(20 * time.Second)
	}
}

func TestATransferLastsAsLongAsItKeepsAboveTheFloor(t *testing.T) {
	body := make([]byte, 150<<10)
	for _, c := range []struct {
		requestStep, replyStep int
		broken                 string
	}{
		{16 << 10, 16 << 10, ""}, {4 << 10, 16 << 10, "request_stalled"}, {16 << 10, 4 << 10, "reply_stalled"},
	} {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			x := exchangeWith(t, unstarted(Config{}, 0, &bytes.Buffer{}), nil)
			x.stream = pipeStream{pipe: ours}
			var peer sync.WaitGroup
			peer.Go(func() {
				trickle(theirs.Write, wire.Frame(body), c.requestStep)
				trickle(theirs.Read, wire.Frame(body), c.replyStep)
			})
			err := x.run(func(*exchange) ([]byte, error) { return body, nil })
			_ = ours.Close()
			peer.Wait()
			var counted dto.Metric
			_ = x.server.metrics.brokenExchanges.WithLabelValues("", c.broken).Write(&counted)
			if broken := c.broken != ""; (err != nil) != broken || (counted.GetCounter().GetValue() == 1) != broken {
				t.Errorf("%+v: counted %v, and the error is %v", c, counted.GetCounter().GetValue(), err)
			}
		})
	}
}
