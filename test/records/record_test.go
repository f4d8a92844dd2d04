package records_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/p2p/enr"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func recordAt(t *testing.T, url string) string {
	t.Helper()
	response, err := http.Get(url)
	must(t, err)
	defer response.Body.Close()
	var body struct{ EnrURI string }
	must(t, json.NewDecoder(response.Body).Decode(&body))
	return body.EnrURI
}

func valueOf(t *testing.T, node *enode.Node, key string) (value []byte) {
	t.Helper()
	must(t, node.Load(enr.WithEntry(key, &value)))
	return value
}

func TestANodeShowsItsRecordAndSignsALaterOneOnRestart(t *testing.T) {
	t.Parallel()
	first := harness.Serve(t, "--cluster-id", "7", "--shard", "1", "--shard", "5")
	text := recordAt(t, first.HTTP+"/info")
	before, err := enode.Parse(enode.ValidSchemes, text)
	must(t, err)
	got := fmt.Sprintf("/ip4/%s/tcp/%d/p2p/", before.IP(), before.TCP())
	if !strings.HasPrefix(first.TCP, got) || fmt.Sprintf("%x %x", valueOf(t, before, "waku2"), valueOf(t, before, "rs")) != "0f 00070200010005" {
		t.Errorf("the record has %s, waku2 %x and rs %x", got, valueOf(t, before, "waku2"), valueOf(t, before, "rs"))
	}
	harness.Eventually(t, "the record to be logged", func() bool { return strings.Contains(first.Stderr(), text) })
	if recordAt(t, first.HTTP+"/status") != text || first.Stdout() != first.TCP+"\n"+first.WS+"\n"+first.HTTP+"\n" {
		t.Errorf("the page lacks the record, or stdout has changed: %s", first.Stdout())
	}

	first.Kill()
	const wss = "/dns4/node.invalid/tcp/443/wss"
	second := harness.Serve(t, "--data-dir", first.DataDir, "--store", "off", "--announce", wss, "--announce", "/ip4/0.0.0.0/tcp/60000")
	after := enode.MustParse(recordAt(t, second.HTTP+"/info"))
	if after.ID() != before.ID() || after.Seq() <= before.Seq() || after.IP() != nil || valueOf(t, after, "waku2")[0] != 0x0d ||
		!bytes.Equal(valueOf(t, after, "multiaddrs")[2:], ma.StringCast(wss).Bytes()) {
		t.Errorf("after %s came %s", before, after)
	}
	harness.Eventually(t, "a word about 0.0.0.0", func() bool { return strings.Contains(second.Stderr(), "not in the node's record") })
}

func TestTheRecordFollowsTheCallersHost(t *testing.T) {
	t.Parallel()
	key, _, _ := crypto.GenerateSecp256k1Key(nil)
	h := harness.NewHost(t, libp2p.Identity(key))
	node := start(t, transport.Config{Host: h})
	before := enode.MustParse(node.ENR())
	must(t, h.Network().Listen(ma.StringCast("/ip4/127.0.0.1/tcp/0")))
	harness.Eventually(t, "the record to have the port", func() bool { return enode.MustParse(node.ENR()).TCP() != 0 })
	if after := enode.MustParse(node.ENR()); after.Seq() <= before.Seq() || after.String() != node.ENR() {
		t.Errorf("after %s came %s, and then %s", before, after, node.ENR())
	}
}

func TestANodeWithAnotherKindOfKeyServesWithoutARecord(t *testing.T) {
	t.Parallel()
	key, _, _ := crypto.GenerateEd25519Key(nil)
	unsigned, signing := start(t, transport.Config{Identity: key}), start(t, transport.Config{})
	node := start(t, transport.Config{Peers: []string{unsigned.Addrs()[0], signing.Addrs()[0]}})
	publish(t, node, "hello")
	awaitStored(t, unsigned, "hello")
	if offer := harness.AwaitOffer(t, node.Addrs()[0], 1); unsigned.ENR() != "" || offer[0] != signing.ENR() {
		t.Errorf("its record is %q, and %v is handed out", unsigned.ENR(), offer)
	}
}
