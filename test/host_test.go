package test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

var hostedTopic = harness.Topic{Pubsub: "/waku/2/rs/0/0", Content: "/hosted/1/chat/proto"}

// pruningHost keeps one unprotected connection, and prunes only when the test says.
func pruningHost(t *testing.T) host.Host {
	t.Helper()
	manager, err := connmgr.NewConnManager(1, 2, connmgr.WithGracePeriod(0), connmgr.WithSilencePeriod(time.Hour))
	if err != nil {
		t.Fatal(err)
	}
	return harness.NewListener(t, libp2p.ConnectionManager(manager))
}

func limitedHost(t *testing.T, limits rcmgr.PartialLimitConfig) host.Host {
	t.Helper()
	manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)), rcmgr.WithMetricsDisabled())
	if err != nil {
		t.Fatal(err)
	}
	return harness.NewListener(t, libp2p.ResourceManager(manager))
}

func publishHosted(t *testing.T, node *supervisor.Node, label string) string {
	t.Helper()
	message := &messages.WakuMessage{ContentTopic: hostedTopic.Content, Payload: []byte(label), Timestamp: time.Now().UnixNano()}
	if _, err := node.Publish(t.Context(), hostedTopic.Pubsub, message); err != nil {
		t.Fatal(err)
	}
	return label
}

func hostWarning(node *supervisor.Node, kind string) string {
	for _, warning := range node.Status().Warnings {
		if warning.Kind == kind {
			return warning.Text
		}
	}
	return ""
}

func awaitHostWarning(t *testing.T, node *supervisor.Node, kind, saying string) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("the warning %s, saying %q", kind, saying), func() bool {
		return strings.Contains(hostWarning(node, kind), saying)
	})
}

type hostLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *hostLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *hostLog) await(t *testing.T, text string) {
	t.Helper()
	harness.Eventually(t, "a log line with "+text, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return strings.Contains(l.text.String(), text)
	})
}

func TestACallersHostPrunesNoSubscriberAndSaysWhomItDoes(t *testing.T) {
	t.Parallel()
	h, log := pruningHost(t), &hostLog{}
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{Host: h}, Logger: slog.New(slog.NewTextHandler(log, nil))})
	var subscribers []*harness.Subscriber
	for range 4 {
		subscribers = append(subscribers, harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic))
		harness.Connect(t, node.Addrs()[0]).WantPing(t, 404)
	}
	leaver := harness.Connect(t, node.Addrs()[0])
	leaver.WantPing(t, 404)
	leaver.HangUp()
	harness.Eventually(t, "the host to see a peer leave", func() bool { return h.ConnManager().GetTagInfo(leaver.ID()) == nil })

	h.ConnManager().TrimOpenConns(t.Context())
	for _, subscriber := range subscribers {
		if len(h.Network().ConnsToPeer(subscriber.ID())) == 0 {
			t.Fatal("a subscriber was pruned")
		}
	}
	label := publishHosted(t, node, "after the pruning")
	for _, subscriber := range subscribers {
		subscriber.AwaitOnce(t, label)
	}
	awaitHostWarning(t, node, "host_pruning", "closed 3 ")
	log.await(t, "host_pruning")
	if pruned := harness.Metric(t, node.Metrics(), "wakurouter_refused_connections_total", "pruned_by_host"); pruned != 3 {
		t.Errorf("%v connections count as pruned, want 3", pruned)
	}
}

func TestASubscriberIsProtectedForAsLongAsItIsOne(t *testing.T) {
	t.Parallel()
	h := pruningHost(t)
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{Host: h}, Limits: actors.Limits{FilterTTL: 100 * time.Millisecond}})
	expect := func(when string, p *harness.Peer, want bool) {
		t.Helper()
		if got := h.ConnManager().IsProtected(p.ID(), ""); got != want {
			t.Fatalf("%s: protected is %v", when, got)
		}
	}
	p := harness.Connect(t, node.Addrs()[0])
	expect("connected", p, false)
	p.Ask(t, harness.FilterSubscribe, harness.Fields{}.Text(1, "id").Uint(2, 1).Text(10, "/not/served").Text(11, hostedTopic.Content))
	expect("refused", p, false)
	p.Subscribe(t, hostedTopic)
	expect("subscribed", p, true)
	p.Ask(t, harness.FilterSubscribe, harness.Fields{}.Text(1, "id").Uint(2, 3))
	expect("unsubscribed", p, false)

	p.Subscribe(t, hostedTopic)
	p.HangUp()
	harness.Eventually(t, "the protection to expire", func() bool { return !h.ConnManager().IsProtected(p.ID(), "") })

	last := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)
	h.ConnManager().Protect(last.ID(), "the caller's")
	if err := node.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	expect("under the caller's own tag", last.Peer, true)
	h.ConnManager().Unprotect(last.ID(), "the caller's")
	expect("after the shutdown", last.Peer, false)
}

func TestRelayPeersAreProtectedUntilTheShutdown(t *testing.T) {
	t.Parallel()
	h, absent := pruningHost(t), harness.NewListener(t) // it speaks no relay, so no mesh protects it
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Host: h, Peers: []string{harness.AddrOf(absent)}}})
	if !h.ConnManager().IsProtected(absent.ID(), "") {
		t.Error("a named peer is not protected")
	}
	if err := node.RemovePeer(absent.ID().String()); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "a removed peer to lose its protection", func() bool { return !h.ConnManager().IsProtected(absent.ID(), "") })
	if err := node.AddPeer(harness.AddrOf(absent)); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "an added peer to be protected", func() bool { return h.ConnManager().IsProtected(absent.ID(), "") })
	other := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Peers: node.Addrs()[:1]}})
	inMesh, err := peer.IDFromPrivateKey(other.Identity())
	if err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "a peer in the mesh to be protected", func() bool { return h.ConnManager().IsProtected(inMesh, "") })
	if err := node.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	for name, id := range map[string]peer.ID{"the named peer": absent.ID(), "the peer in the mesh": inMesh} {
		if h.ConnManager().IsProtected(id, "") {
			t.Errorf("%s is still protected", name)
		}
	}
}

func TestAPeerThatLeavesAMeshWithoutAWordLosesItsProtection(t *testing.T) {
	t.Parallel()
	h := pruningHost(t)
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Host: h}})
	other := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Peers: node.Addrs()[:1]}})
	id, err := peer.IDFromPrivateKey(other.Identity())
	wantNoError(t, err)
	harness.Eventually(t, "a peer in the mesh to be protected", func() bool { return h.ConnManager().IsProtected(id, "") })
	ban(t, node, id.String())
	harness.Eventually(t, "its protection to end", func() bool { return !h.ConnManager().IsProtected(id, "") })
}

func TestTheLimitsOfACallersHostShowInHealthAndLog(t *testing.T) {
	t.Parallel()
	for name, system := range map[string]rcmgr.ResourceLimits{"inbound": {ConnsInbound: 3}, "total": {Conns: 3}, "files": {FD: 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, log := limitedHost(t, rcmgr.PartialLimitConfig{System: system}), &hostLog{}
			node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Host: h}, Logger: slog.New(slog.NewTextHandler(log, nil))})
			awaitHostWarning(t, node, "host_limit_low", "only 3 ")
			log.await(t, "HostOptions")
			if text := hostWarning(node, "host_nearly_full"); text != "" {
				t.Errorf("an empty host warns: %s", text)
			}
			for range 3 {
				harness.Connect(t, node.Addrs()[0])
			}
			awaitHostWarning(t, node, "host_nearly_full", "has 3 ")
		})
	}
}

func TestAHostThatTakesAsManyAsAreExpectedIsNotTooSmall(t *testing.T) {
	t.Parallel()
	h := limitedHost(t, rcmgr.PartialLimitConfig{System: rcmgr.ResourceLimits{ConnsInbound: 1}})
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Host: h, MaxConnections: 1}})
	harness.Connect(t, node.Addrs()[0])
	awaitHostWarning(t, node, "host_nearly_full", "has 1 ")
	if text := hostWarning(node, "host_limit_low"); text != "" {
		t.Error(text)
	}
}

func TestAPushWaitsForTheHostToHaveRoomForItsStream(t *testing.T) {
	t.Parallel()
	h := limitedHost(t, rcmgr.PartialLimitConfig{})
	allowPushStreams := func(count rcmgr.LimitVal) {
		err := h.Network().ResourceManager().ViewProtocol(harness.FilterPush, func(scope network.ProtocolScope) error {
			limits := rcmgr.PartialLimitConfig{ProtocolDefault: rcmgr.ResourceLimits{StreamsOutbound: count}}
			scope.(rcmgr.ResourceScopeLimiter).SetLimit(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)).GetProtocolLimits(harness.FilterPush))
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{Host: h, PushTimeout: harness.Patience}})
	subscriber := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)
	allowPushStreams(rcmgr.BlockAllLimit)
	label := publishHosted(t, node, "held up")
	awaitHostWarning(t, node, "host_refusing", "streams")
	allowPushStreams(rcmgr.Unlimited)
	subscriber.AwaitOnce(t, label)
}

// ownNode runs a node under an actor, as the guide does. Each call of restart crashes that actor.
func ownNode(t *testing.T, config supervisor.Config) (first *supervisor.Node, restart func() *supervisor.Node) {
	t.Helper()
	quiet := actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) })
	system, nodes := actor.NewActorSystem(quiet), make(chan *supervisor.Node, 1)
	var node *supervisor.Node
	owner := system.Root.Spawn(actor.PropsFromFunc(func(c actor.Context) {
		var err error
		switch m := c.Message().(type) {
		case *actor.Started:
			config.Parent = c
			if node, err = supervisor.Start(context.Background(), config); err == nil {
				nodes <- node
			}
		case *actor.Restarting:
			err = node.Shutdown(context.Background())
		case string:
			panic(m)
		}
		if err != nil {
			t.Error(err)
		}
	}))
	next := func() *supervisor.Node {
		started := harness.Receive(t, nodes, "a node")
		t.Cleanup(func() { _ = started.Shutdown(context.Background()) })
		return started
	}
	return next(), func() *supervisor.Node {
		system.Root.Send(owner, "a fault")
		return next()
	}
}

func TestSubscribersOnACallersHostMissNothingWhenTheOwnerRestarts(t *testing.T) {
	t.Parallel()
	missNothingAcrossRestarts(t, pruningHost(t))
}

func missNothingAcrossRestarts(t *testing.T, h host.Host) {
	node, restart := ownNode(t, supervisor.Config{DataDir: t.TempDir(), Network: transport.Config{
		Host: h, PushProfiles: map[string]transport.PushProfile{"keeps": transport.PushKept},
	}})
	keeps := harness.Connect(t, node.Addrs()[0], libp2p.UserAgent("keeps a stream")).Subscribe(t, hostedTopic)
	subscribers := []*harness.Subscriber{keeps, harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)}
	connection := keeps.Network().Conns()[0]
	for round := range 3 {
		if round > 0 {
			node = restart()
		}
		label := publishHosted(t, node, fmt.Sprint("round ", round))
		for _, subscriber := range subscribers {
			subscriber.Await(t, label)
		}
	}
	if peers := node.Peers(); len(peers) != len(subscribers) || connection.IsClosed() {
		t.Errorf("the node lists %d peers, or a connection was closed", len(peers))
	}
	if err := node.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "every kept stream to end", func() bool {
		return !slices.ContainsFunc(connection.GetStreams(), func(s network.Stream) bool { return s.Protocol() == harness.FilterPush })
	})
}

func TestRestoredSubscribersAreProtected(t *testing.T) {
	t.Parallel()
	h := pruningHost(t)
	node, restart := ownNode(t, supervisor.Config{DataDir: t.TempDir(), Network: transport.Config{Host: h}})
	away := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)
	away.HangUp()
	if restart(); !h.ConnManager().IsProtected(away.ID(), "") {
		t.Error("it could be pruned as it returns")
	}
}

func TestARestartHangsUpOnlyOnThoseWhoseSubscriptionsItHasLost(t *testing.T) {
	t.Parallel()
	h := harness.NewListener(t)
	node, restart := ownNode(t, supervisor.Config{Network: transport.Config{Host: h}})
	subscriber, bystander := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic), harness.Connect(t, node.Addrs()[0])
	bystander.WantPing(t, 404)
	restart()
	harness.Eventually(t, "the subscriber to be told", func() bool { return !subscriber.IsConnected() })

	subscriber.Return(t)
	subscriber.WantPing(t, 404)
	witness := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)
	node = restart()
	harness.Eventually(t, "the next subscriber to be told", func() bool { return !witness.IsConnected() })
	if err := node.Shutdown(t.Context()); err != nil { // which waits for all that the start began
		t.Fatal(err)
	}
	for _, p := range []*harness.Peer{subscriber.Peer, bystander} {
		if len(h.Network().ConnsToPeer(p.ID())) != 1 {
			t.Error("a peer with no subscription lost its connection")
		}
	}
}

func TestAClientWhoseSubscriptionWasNotSavedReturnsWithoutAPing(t *testing.T) {
	t.Parallel()
	log, received := &hostLog{}, make(chan *messages.Entry, 1)
	node, restart := ownNode(t, supervisor.Config{Network: transport.Config{Host: harness.NewListener(t)}, Logger: slog.New(slog.NewTextHandler(log, nil))})
	phone, err := client.New(node.Addrs()[:1], client.Config{PingInterval: time.Hour, FillInterval: -1, OnMessage: func(e *messages.Entry) { received <- e }})
	if err != nil {
		t.Fatal(err)
	}
	defer phone.Close()
	if err := phone.Subscribe(t.Context(), hostedTopic.Pubsub, hostedTopic.Content); err != nil {
		t.Fatal(err)
	}
	node = restart()
	log.await(t, "takes a DataDir")
	harness.Eventually(t, "the client to subscribe again", func() bool {
		return slices.ContainsFunc(node.Subscribers(), func(s *messages.Subscriber) bool { return len(s.Criteria) > 0 })
	})
	label := publishHosted(t, node, "after the restart")
	if entry := harness.Receive(t, received, "a push"); string(entry.Message.Payload) != label {
		t.Errorf("got %v", entry)
	}
}
