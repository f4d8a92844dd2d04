//go:build linux

package fair

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const (
	token   = "0123456789abcdef0123"
	large   = 100_000
	refused = "used its quota of the node's history: try again in "
)

// served is a node with every way in, at every address.
type served struct {
	*supervisor.Node
	libp2p, http, enode string
}

func serve(t *testing.T, config supervisor.Config, host string) served {
	t.Helper()
	config.Network.Listen = []string{"/ip4/" + host + "/tcp/0"}
	node := harness.Embed(t, config)
	listener := must(net.Listen("tcp4", host+":0"))
	api := must(httpapi.Serve(listener, httpapi.Config{Token: token, NoRateLimit: config.Network.NoRateLimit}))
	api.Attach(node)
	mailserver := must(mail.Listen(mail.Config{
		Address: host + ":0", Key: mail.KeyFromPassword("secret"), MinPoW: -1, NoRateLimit: config.Network.NoRateLimit,
	}, node.Service()))
	t.Cleanup(func() { _, _ = api.Shutdown(context.Background()), mailserver.Close() })
	port := func(address string) string { return address[strings.LastIndex(address, ":"):] }
	identity, _, _ := strings.Cut(mailserver.URL(), "@")
	_, tcp, _ := strings.Cut(node.Addrs()[0], "/tcp/")
	return served{node, "/ip4/" + loopback + "/tcp/" + tcp, "http://" + loopback + port(listener.Addr().String()), identity + "@" + loopback + port(mailserver.URL())}
}

func (s served) call(t *testing.T, address, method, path string, body []byte) (status int, header http.Header, reply string) {
	request := must(http.NewRequestWithContext(t.Context(), method, at(address, s.http)+path, bytes.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Content-Type", "application/json")
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, response.Header, string(must(io.ReadAll(response.Body)))
}

// A way connects a new peer from an address. Its send publishes a large message, and returns the refusal if there is one.
type way func(t *testing.T, node served, address string) (send func() (refusal string))

func lightpushBy(t *testing.T, p *harness.Peer) func() string {
	return func() string {
		reply := p.Ask(t, harness.Lightpush, harness.Fields{}.Text(1, "id").Text(20, shard0).Bytes(21, must(proto.Marshal(message(chat, large)))))
		if status := reply.GetUint(t, 10); status != 200 {
			return fmt.Sprint(status, " ", string(reply.Get(t, 11)))
		}
		return ""
	}
}

var ways = map[string]way{
	"lightpush": func(t *testing.T, node served, address string) func() string {
		return lightpushBy(t, harness.Connect(t, at(address, node.libp2p)))
	},
	"HTTP": func(t *testing.T, node served, address string) func() string {
		return func() string {
			body := fmt.Appendf(nil, `{"pubsubTopic": %q, "message": {"contentTopic": %q, "payload": %s}}`, shard0, chat, must(json.Marshal(noise(large))))
			status, header, reply := node.call(t, address, http.MethodPost, "/lightpush/v3/message", body)
			if status == http.StatusOK {
				return ""
			}
			if wait := must(time.ParseDuration(header.Get("Retry-After") + "s")); !strings.Contains(reply, " "+wait.String()) {
				t.Errorf("Retry-After is %v in %s", wait, reply)
			}
			return fmt.Sprint(status, " ", reply)
		}
	},
	"Waku v1": func(t *testing.T, node served, address string) func() string {
		client := must(mail.Dial(t.Context(), at(address, node.enode), mail.ClientConfig{}))
		t.Cleanup(func() { _ = client.Close() })
		return func() string {
			if _, err := client.Post(t.Context(), mail.Topic{1}, noise(large), time.Minute); err != nil {
				return "429 " + err.Error() // its confirmations have no such code
			}
			return ""
		}
	},
}

// flood returns how many of so many messages were taken before the quota refused one.
func flood(t *testing.T, send func() string, most int) int {
	t.Helper()
	for taken := range most {
		if refusal := send(); refusal != "" {
			if !strings.HasPrefix(refusal, "429") || !strings.Contains(refusal, refused) {
				t.Fatalf("after %d messages: %s", taken, refusal)
			}
			return taken
		}
	}
	return most
}

func awaitWarning(t *testing.T, node served, mentions string) {
	t.Helper()
	harness.Eventually(t, "a warning", func() bool {
		return slices.ContainsFunc(node.Status().Warnings, func(w *messages.Warning) bool {
			return w.Kind == "quota_refusing" && strings.Contains(w.Text, mentions)
		})
	})
}

func TestOneAddressCannotTurnA500MBArchiveOver(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	for name, connect := range ways {
		t.Run(name, func(t *testing.T) {
			node := serve(t, supervisor.Config{Retention: store.Retention{Bytes: 500e6}}, "0.0.0.0")
			// Half of a sixteenth of the archive, at 135 KB each.
			if taken := flood(t, connect(t, node, greedyAddress), 150); taken < 113 || taken > 117 {
				t.Fatalf("%d messages were taken", taken)
			}
			if counted := harness.Metric(t, node.Metrics(), "wakurouter_over_share_total", "history"); counted != 1 {
				t.Errorf("%v refusals are counted", counted)
			}
			awaitWarning(t, node, greedyAddress)
			if refusal := connect(t, node, otherAddress)(); refusal != "" {
				t.Errorf("another address is told %s", refusal)
			}
			if refusal := ways["lightpush"](t, node, greedyAddress)(); refusal != "" {
				t.Errorf("a neighbour is told %s", refusal)
			}
		})
	}
}

// small lets an address add nine large messages at once, and a peer four.
func small() supervisor.Config { return supervisor.Config{Retention: store.Retention{Bytes: 20e6}} }

func TestNewPeerIDsAndOtherWaysInShareTheAddressesQuota(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	node, taken := serve(t, small(), "0.0.0.0"), 0
	for range 4 {
		for _, connect := range ways {
			taken += flood(t, connect(t, node, greedyAddress), 10)
		}
	}
	if taken != 8 {
		t.Errorf("%d messages were taken", taken)
	}
}

func TestWhoIsExemptFromTheQuota(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	naming, unlimited := small(), small()
	naming.Network.Peers = []string{"/ip4/127.0.0.1/tcp/1/p2p/" + must(peer.IDFromPrivateKey(key)).String()}
	unlimited.Network.NoRateLimit = true
	node, unlimitedNode := serve(t, naming, "0.0.0.0"), serve(t, unlimited, "0.0.0.0")
	senders := map[string]func() string{"a named peer": lightpushBy(t, harness.Connect(t, at(greedyAddress, node.libp2p), libp2p.Identity(key)))}
	for name, connect := range ways {
		senders[name+" on loopback"], senders[name+" without rate limits"] = connect(t, node, loopback), connect(t, unlimitedNode, greedyAddress)
	}
	for name, send := range senders {
		if taken := flood(t, send, 12); taken != 12 {
			t.Errorf("%s: %d messages were taken", name, taken)
		}
	}
}

func TestAnUninvitedRelayPeerHasAQuotaAndAnothersCopyIsTaken(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	named := serve(t, supervisor.Config{NoStore: true}, "0.0.0.0")
	config := small()
	config.Network.Peers = []string{at(otherAddress, named.libp2p)}
	node := serve(t, config, "0.0.0.0")
	config = supervisor.Config{NoStore: true}
	config.Network.Peers = []string{at(greedyAddress, node.libp2p)}
	stranger := serve(t, config, loopback)
	harness.Eventually(t, "both links", func() bool { return harness.Metric(t, node.Metrics(), "wakurouter_relay_peers") == 2 })
	stored := func() float64 { return harness.Metric(t, node.Metrics(), "wakurouter_stored_total") }

	var sent []*messages.WakuMessage
	for i := range 20 {
		sent = append(sent, message(chat, large))
		must(stranger.Publish(t.Context(), shard0, sent[i]))
	}
	harness.Eventually(t, "a verdict on each", func() bool {
		return stored()+harness.Metric(t, node.Metrics(), "wakurouter_relay_dropped_total", "over_quota") == 20
	})
	if stored() != 4 {
		t.Fatalf("%v messages were stored", stored())
	}
	awaitWarning(t, node, "--peer")
	for _, m := range sent {
		must(named.Publish(t.Context(), shard0, m))
	}
	harness.Eventually(t, "the named peer's copies", func() bool { return stored() == 20 })
}

func TestARelayPeerThatTheNodeHasDialledIsInvited(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	found, config := serve(t, supervisor.Config{NoStore: true}, "0.0.0.0"), small()
	config.Network.Host = harness.NewHost(t)
	node := harness.Embed(t, config)
	if err := config.Network.Host.Connect(t.Context(), *must(peer.AddrInfoFromString(at(greedyAddress, found.libp2p)))); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the link", func() bool { return harness.Metric(t, found.Metrics(), "wakurouter_relay_peers") == 1 })
	harness.Eventually(t, "its topics", func() bool { return must(found.Publish(t.Context(), shard0, message("probe", 1))).RelayPeers == 1 })
	arrivals := must(node.Subscribe(t.Context(), shard0, chat))
	defer arrivals.Close()
	for range 20 {
		must(found.Publish(t.Context(), shard0, message(chat, large)))
		harness.Receive(t, arrivals.C, "a relayed message")
	}
}

func TestTheQuotaCoversWhatMessagesCostTheStore(t *testing.T) {
	onBothBackends(t, func(t *testing.T, open func(*testing.T) store.Backend) {
		for name, c := range map[string]struct {
			bounds  store.Retention
			payload int
		}{
			"one byte": {store.Retention{Bytes: 32e6}, 1}, "4 KB": {store.Retention{Bytes: 32e6}, 4000}, "by count": {store.Retention{Bytes: 10e9, Messages: 8000}, 1},
		} {
			t.Run(name, func(t *testing.T) {
				backend := open(t)
				node := harness.Embed(t, supervisor.Config{Store: backend, Retention: c.bounds})
				var senders sync.WaitGroup
				for sender := range 50 {
					senders.Go(func() {
						for i := range 60 {
							_ = publishFrom(t, node, greedyAddress, fmt.Sprint(sender, i), message(chat, c.payload)) // the store is what counts
						}
					})
				}
				senders.Wait()
				var used store.Usage
				for _, shard := range backend.Shards() {
					usage := must(shard.Usage(t.Context()))
					used.Messages, used.Bytes = used.Messages+usage.Messages, used.Bytes+usage.Bytes
				}
				if t.Log(used); used.Messages < 250 || used.Bytes > c.bounds.Bytes/15 || c.bounds.Messages > 0 && used.Messages > c.bounds.Messages/15 {
					t.Errorf("one address has added %+v", used)
				}
			})
		}
	})
}
