package harness

import (
	"encoding/base64"
	"slices"
	"testing"
)

// PeerExchange is the protocol's id, from the spec.
const PeerExchange = "/vac/waku/peer-exchange/2.0.0-alpha1"

// AskForPeers returns the text of each record that the node hands out, sorted.
func (p *Peer) AskForPeers(t testing.TB) []string {
	t.Helper()
	return RecordsIn(t, p.Ask(t, PeerExchange, Fields{}.Bytes(1, Fields{}.Uint(1, 60))))
}

// RecordsIn reads an answer, which must have both of its fields.
func RecordsIn(t testing.TB, answer Fields) (records []string) {
	t.Helper()
	answer.Get(t, 1)
	for _, peer := range answer.Get(t, 2).All(1) {
		records = append(records, "enr:"+base64.RawURLEncoding.EncodeToString(peer.Get(t, 1)))
	}
	slices.Sort(records)
	return records
}

// AwaitOffer waits until a node hands out so many records. Each try is a new peer, to stay within the rate.
func AwaitOffer(t testing.TB, node string, count int) (records []string) {
	t.Helper()
	Eventually(t, "peer exchange to have its records", func() bool {
		p := Connect(t, node)
		defer p.Close()
		records = p.AskForPeers(t)
		return len(records) == count
	})
	return records
}
