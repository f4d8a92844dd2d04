// These tests cover the node's record, peer exchange and DNS trees. Every name server and peer is one of their own.
package records_test

import (
	"encoding/base64"
	"net"
	"slices"
	"strings"
	"testing"

	gethcrypto "github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/p2p/enr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func TestMain(m *testing.M) { harness.Main(m) }

const chat = "/app/1/chat/proto"

func start(t *testing.T, network transport.Config) *supervisor.Node {
	t.Helper()
	return harness.Embed(t, supervisor.Config{Network: network})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func idOf(node *supervisor.Node) string {
	_, id, _ := strings.Cut(node.Addrs()[0], "/p2p/")
	return id
}

func isConnected(from, to *supervisor.Node) bool {
	return slices.ContainsFunc(from.Peers(), func(p *messages.Peer) bool { return p.GetId() == idOf(to) })
}

func warns(node *supervisor.Node, kind, cause string) bool {
	return slices.ContainsFunc(node.Status().GetWarnings(), func(w *messages.Warning) bool {
		return w.GetKind() == kind && strings.Contains(w.GetText(), cause)
	})
}

func refused(t *testing.T, node *supervisor.Node, source, reason string) float64 {
	t.Helper()
	return harness.Metric(t, node.Metrics(), "wakurouter_discovery_refused_total", source, reason)
}

func publish(t *testing.T, node *supervisor.Node, payload string) {
	t.Helper()
	_, err := node.Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: chat, Payload: []byte(payload)})
	must(t, err)
}

func awaitStored(t *testing.T, node *supervisor.Node, payload string) {
	t.Helper()
	harness.Eventually(t, payload+" to be stored", func() bool {
		page, err := node.Query(t.Context(), &messages.Query{})
		must(t, err)
		return slices.ContainsFunc(page.GetEntries(), func(e *messages.Entry) bool { return string(e.GetMessage().GetPayload()) == payload })
	})
}

// signed has go-ethereum sign a record with the key of that secret.
func signed(t *testing.T, secret []byte, entries ...enr.Entry) string {
	t.Helper()
	var record enr.Record
	record.SetSeq(1)
	record.Set(enr.IPv4(net.IPv4(127, 0, 0, 1)))
	for _, entry := range entries {
		record.Set(entry)
	}
	must(t, enode.SignV4(&record, gethcrypto.ToECDSAUnsafe(secret)))
	node, err := enode.New(enode.ValidSchemes, &record)
	must(t, err)
	return node.String()
}

func rawOf(record string) []byte {
	raw, _ := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(record, "enr:"))
	return raw
}
