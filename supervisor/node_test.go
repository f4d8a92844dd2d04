package supervisor_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

var loopback = transport.Config{Listen: []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/tcp/0/ws"}}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func start(t *testing.T, config supervisor.Config) *supervisor.Node {
	t.Helper()
	node := must(supervisor.Start(t.Context(), config))
	t.Cleanup(func() { check(node.Shutdown(context.Background())) })
	return node
}

func text(payload string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: chat, Payload: []byte(payload), Timestamp: time.Now().UnixNano()}
}

func next[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(time.Minute):
		t.Fatal("nothing came")
	}
	return value
}

// expectNoLeak waits longer than goleak would: after a dead letter, protoactor keeps a goroutine for a second.
func expectNoLeak(t *testing.T, before goleak.Option) {
	t.Helper()
	deadline := time.Now().Add(10 * time.Second)
	for err := goleak.Find(before); err != nil; err = goleak.Find(before) {
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func TestTwoNodesShareAProcessAndLeaveNothingBehind(t *testing.T) {
	system, registry := actor.NewActorSystem(), prometheus.NewRegistry()
	defer expectNoLeak(t, goleak.IgnoreCurrent())
	joined := make(chan struct{}, 1)
	config := supervisor.Config{Name: "a", DataDir: t.TempDir(), Network: loopback, Parent: system.Root, Registerer: registry}
	config.Hooks.Event = func(event *messages.Event) {
		if event.Kind == messages.Event_KIND_SESSION_STARTED {
			joined <- struct{}{}
		}
	}
	a := must(supervisor.Start(t.Context(), config))

	config = supervisor.Config{Name: "a", Network: loopback, Parent: system.Root, Registerer: registry}
	if _, err := supervisor.Start(t.Context(), config); !strings.Contains(fmt.Sprint(err), "Name of their own") {
		t.Errorf("a second node of the same name: %v", err)
	}
	config.Name, config.Network.Peers = "b", a.Addrs()[:1]
	b := must(supervisor.Start(t.Context(), config))

	pushes := make(chan *messages.Entry, 1000)
	phone := must(client.Dial(t.Context(), a.Addrs()[1], client.Config{Muxer: client.Mplex, OnMessage: func(e *messages.Entry) { pushes <- e }}))
	defer phone.Close()
	check(phone.Subscribe(t.Context(), "", chat))
	next(t, joined)
	for must(b.Publish(t.Context(), "", text("is the link up?"))).RelayPeers == 0 {
		<-time.Tick(10 * time.Millisecond)
	}
	next(t, pushes)
	if count := must(testutil.GatherAndCount(registry, "wakurouter_pushes_total")); count != 2 {
		t.Errorf("%d series for two nodes", count)
	}

	check(errors.Join(a.Shutdown(t.Context()), b.Shutdown(t.Context()), a.Shutdown(t.Context()), a.Err()))
	if families := must(registry.Gather()); len(families) != 0 || system.IsStopped() {
		t.Errorf("%d metrics are left, or the caller's system was stopped", len(families))
	}
	if _, err := a.Publish(t.Context(), "", text("late")); messages.AsFailure(err).GetCode() != messages.Code_CODE_UNAVAILABLE {
		t.Errorf("a publish after the shutdown: %v", err)
	}
}

func TestANodeServesOnTheCallersHostAndStoreAndLeavesThemOpen(t *testing.T) {
	host := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport), libp2p.DisableRelay()))
	defer host.Close()
	backend := must(pebble.Open("", pebble.Options{}))
	defer backend.Close()
	protocols := len(host.Mux().Protocols())

	for round := range 2 {
		node := start(t, supervisor.Config{Network: transport.Config{Host: host}, Store: backend})
		pushes := make(chan *messages.Entry, 1)
		phone := must(client.Dial(t.Context(), node.Addrs()[0], client.Config{OnMessage: func(e *messages.Entry) { pushes <- e }}))
		check(phone.Subscribe(t.Context(), "", chat))
		must(phone.Publish(t.Context(), "", text("hello")))
		next(t, pushes)

		check(node.Shutdown(t.Context()))
		if left := host.Mux().Protocols(); len(left) != protocols || len(host.Network().ConnsToPeer(phone.ID())) != 1 {
			t.Errorf("the host has protocols %v, or has lost its connection", left)
		}
		if page := must(store.ReadPage(t.Context(), backend, &messages.Query{})); len(page.Entries) != round+1 {
			t.Errorf("the store has %d messages", len(page.Entries))
		}
		check(phone.Close())
	}
}

func TestHooksRefuseWithTheirOwnWords(t *testing.T) {
	node := start(t, supervisor.Config{Network: loopback, Hooks: actors.Hooks{
		Subscribe: func(peer string, _ *messages.Subscribe) error { return errors.New("not you, " + peer) },
		Query:     func(query *messages.Query) error { return errors.New("not you, " + query.Peer) },
		Publish: func(request *messages.Publish) error {
			return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "not on %s, %s", request.PubsubTopic, request.Peer)
		},
	}})
	phone := must(client.Dial(t.Context(), node.Addrs()[0], client.Config{}))
	defer phone.Close()
	_, queryErr := phone.Page(t.Context(), &messages.Query{})
	_, publishErr := phone.Publish(t.Context(), "", text("x"))
	for want, err := range map[messages.Code]error{
		messages.Code_CODE_FORBIDDEN:         phone.Subscribe(t.Context(), "", chat),
		messages.Code_CODE_BAD_REQUEST:       queryErr, // the store protocol has no 403
		messages.Code_CODE_TOO_MANY_REQUESTS: publishErr,
	} {
		if failure := messages.AsFailure(err); failure.GetCode() != want || !strings.Contains(failure.GetReason(), phone.ID().String()) {
			t.Errorf("got %v %v, want %v and the peer's id", failure.GetCode(), err, want)
		}
	}
}

func TestASubscriptionEndsWithItsReason(t *testing.T) {
	node := start(t, supervisor.Config{NoStore: true, Limits: actors.Limits{PeerQueueBytes: 5000}})
	closed, slow, open := must(node.Subscribe(t.Context(), "", chat)), must(node.Subscribe(t.Context(), "")), must(node.Subscribe(t.Context(), "", chat))
	closed.Close()
	for range 10 {
		must(node.Publish(t.Context(), "", text(strings.Repeat("x", 1000))))
		next(t, open.C)
	}
	for range slow.C {
		t.Log("a message reached the slow subscriber before its end")
	}
	check(node.Shutdown(t.Context()))
	for subscription, want := range map[*supervisor.Subscription]error{closed: nil, slow: messages.CloseSlowConsumer, open: messages.CloseShutdown} {
		if entry := next(t, subscription.C); entry != nil || !errors.Is(subscription.Err(), want) {
			t.Errorf("got %v and %v, want the end and %v", entry, subscription.Err(), want)
		}
	}
}

func TestTheKeyAndHistoryLastAcrossRestarts(t *testing.T) {
	config := supervisor.Config{DataDir: filepath.Join(t.TempDir(), "new", "folder")}
	first := start(t, config)
	must(first.Publish(t.Context(), "", text("kept")))
	if _, err := supervisor.Start(t.Context(), supervisor.Config{DataDir: config.DataDir, NoStore: true}); !strings.Contains(fmt.Sprint(err), "in use") {
		t.Errorf("a second node on the directory: %v", err)
	}
	check(first.Shutdown(t.Context()))

	path := filepath.Join(config.DataDir, "node.key")
	digits := strings.TrimSpace(string(must(os.ReadFile(path))))
	for _, saved := range []string{digits, "\ufeff0x" + strings.ToUpper(digits) + "\r\n", "\xfe\xff" + strings.Join(strings.Split(" "+digits, ""), "\x00")[1:]} {
		check(os.WriteFile(path, []byte(saved), 0o600))
		node := start(t, config)
		if page := must(node.Query(t.Context(), &messages.Query{})); len(page.Entries) != 1 || !node.Identity().Equals(first.Identity()) {
			t.Errorf("with the key saved as %q: %d messages, or another key", saved, len(page.Entries))
		}
		check(node.Shutdown(t.Context()))
	}
	check(os.WriteFile(path, []byte(digits[2:]), 0o600))
	if _, err := supervisor.Start(t.Context(), config); !strings.Contains(fmt.Sprint(err), "node.key is not 64 hex digits") {
		t.Errorf("a damaged key: %v", err)
	}
}

func TestABadConfigIsOneClearLine(t *testing.T) {
	defer expectNoLeak(t, goleak.IgnoreCurrent())
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	port := fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", taken.Addr().(*net.TCPAddr).Port)
	listening := func(addresses ...string) supervisor.Config {
		return supervisor.Config{Network: transport.Config{Listen: addresses}}
	}
	for cause, config := range map[string]supervisor.Config{
		port + ": address already in use":    listening("/ip4/127.0.0.1/tcp/0", port),
		port + "/ws: address already in use": listening(port + "/ws"),
		"needs a certificate":                listening("/ip4/127.0.0.1/tcp/0/wss"),
		"only an IP address with /tcp":       listening("/ip4/127.0.0.1/udp/0/quic-v1"),
		`"127.0.0.1:0" is not a multiaddr`:   listening("127.0.0.1:0"),
		"/p2p/16Uiu2":                        {Network: transport.Config{Peers: []string{port}}},
		"both must be positive":              {Network: transport.Config{Listen: loopback.Listen, Rates: transport.Rates{Store: transport.Rate{Count: 1}}}},
		"Limits.FilterTTL is negative":       {Limits: actors.Limits{FilterTTL: -1}},
		`"waku/1" cannot be served`:          {Cluster: messages.Cluster{PubsubTopics: []string{messages.MailTopic}}},
		"at most 1024 shards":                {Cluster: messages.Cluster{ShardCount: 1025}},
		"cannot create data directory":       {DataDir: filepath.Join(os.DevNull, "data")},
	} {
		if _, err := supervisor.Start(t.Context(), config); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %v, want one line with %q", err, cause)
		}
	}
}

func TestAHookThatWaitsForTheShutdownDoesNotHangIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var node *supervisor.Node
		outcome := make(chan error, 1)
		node = must(supervisor.Start(t.Context(), supervisor.Config{NoStore: true, Hooks: actors.Hooks{Publish: func(*messages.Publish) error {
			outcome <- node.Shutdown(context.Background())
			return nil
		}}}))
		_, _ = node.Publish(t.Context(), "", text("stop"))
		if err := next(t, outcome); !strings.Contains(fmt.Sprint(err), "a hook") {
			t.Errorf("the shutdown says %v", err)
		}
		<-time.After(time.Second) // a dead letter leaves protoactor a goroutine for a moment
	})
}

func TestACallThatIsGivenUpReturnsItsContextsError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wait := func() error { <-time.After(3 * time.Second); return nil }
		node := must(supervisor.Start(t.Context(), supervisor.Config{Embedded: pebble.Options{Shards: 1}, Hooks: actors.Hooks{
			Publish:   func(*messages.Publish) error { return wait() },
			Query:     func(*messages.Query) error { return wait() },
			Subscribe: func(string, *messages.Subscribe) error { return wait() },
		}}))
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, publishErr := node.Publish(ctx, "", text("x"))
		_, queryErr := node.Query(ctx, &messages.Query{})
		_, subscribeErr := node.Subscribe(ctx, "", chat)
		for call, err := range map[string]error{"publish": publishErr, "query": queryErr, "subscribe": subscribeErr} {
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("%s: %T %v", call, err, err)
			}
		}
		if took := time.Since(began); took != time.Second {
			t.Errorf("the calls took %v", took)
		}
		<-time.After(5 * time.Second)
		if subscribers := node.Subscribers(); len(subscribers) != 0 {
			t.Errorf("left behind: %v", subscribers)
		}
		check(node.Shutdown(t.Context()))
		<-time.After(time.Second)
	})
}
