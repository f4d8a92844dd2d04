package dialects_test

import (
	"io"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

var requestID = text(1, "request")

// node is a running wakurouter, and a peer connected to it.
type node struct{ *harness.Peer }

func startNode(t *testing.T, flags ...string) *node {
	t.Helper()
	return &node{harness.Connect(t, harness.Serve(t, flags...).TCP)}
}

func frame(parts ...[]byte) []byte {
	return protowire.AppendBytes(nil, slices.Concat(parts...))
}

// exchange sends raw bytes and, like js-waku, reads until the stream ends.
func (n *node) exchange(t *testing.T, protocolID string, raw []byte) (fields, error) {
	t.Helper()
	stream, err := n.NewStream(t.Context(), n.Node.ID, protocol.ID(protocolID))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	_ = stream.SetDeadline(time.Now().Add(harness.Patience))
	_, _ = stream.Write(raw) // it may meet an early refusal, which the read then reports
	_ = stream.CloseWrite()
	received, err := io.ReadAll(stream)
	if err != nil {
		return nil, err
	}
	reply, size := protowire.ConsumeBytes(received)
	if size != len(received) {
		t.Fatalf("the reply is not one frame: %x", received)
	}
	return parse(t, reply), nil
}

func (n *node) mustExchange(t *testing.T, protocolID string, body []byte) fields {
	t.Helper()
	reply, err := n.exchange(t, protocolID, frame(requestID, body))
	if err != nil {
		t.Fatalf("%s: %v", protocolID, err)
	}
	if id := string(reply.get(1).bytes); id != "request" {
		t.Fatalf("%s: the reply has id %q: %v", protocolID, id, reply)
	}
	return reply
}

func (n *node) mustAsk(t *testing.T, d *dialect, body []byte) fields {
	t.Helper()
	return n.mustExchange(t, d.protocolID, body)
}

func (n *node) page(t *testing.T, d *dialect, q query) page {
	t.Helper()
	p := d.decode(t, n.mustAsk(t, d, d.body(q)))
	if p.refusal != 0 {
		t.Fatalf("%s: %+v is refused with %d", d.name, q, p.refusal)
	}
	return p
}

func (n *node) publish(t *testing.T, m message) {
	t.Helper()
	reply := n.mustExchange(t, harness.Lightpush, append(text(20, m.pubsubTopic), nested(21, m.encode())...))
	if status := reply.get(10).number; status != 200 {
		t.Fatalf("publish: %d %s", status, reply.get(11).bytes)
	}
}
