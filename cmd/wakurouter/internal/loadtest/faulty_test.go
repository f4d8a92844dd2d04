package loadtest

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"io"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/asynkron/protoactor-go/actor"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/transport"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "10") // the runs spend their time waiting; the command line still wins
	_ = flag.Set("rapid.seed", "1")
	m.Run()
}

// faulty is a real node on loopback, with faults put between its actors and its
// network. The hooks are optional, and n counts their calls from 1.
type faulty struct {
	transport.Service
	// push returns what to send in place of a push.
	push func(n int64, link messages.Link, push messages.Push) []messages.Push
	// publish may delay a publish, or refuse it.
	publish   func(n int64) error
	subscribe func(n int64, link messages.Link) error
	page      func(n int64, page *messages.Page)
	ping      func() error

	pushes, publishes, subscribes, unsubscribes, pages, pings atomic.Int64
	server                                                    *transport.Server
}

// start returns the --node flag for TCP.
func (f *faulty) start(t *testing.T) string {
	t.Helper()
	logger := slog.New(slog.DiscardHandler)
	backend, err := pebble.Open("", pebble.Options{Shards: 1, MemoryBytes: 8 << 20})
	must(t, err)
	tree, err := actors.Start(actors.Config{
		Parent: actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return logger })).Root,
		Logger: logger, Metrics: prometheus.NewRegistry(), Store: backend, Encode: transport.EncodePush,
	})
	must(t, err)
	f.Service = tree
	key, _, err := crypto.GenerateEd25519Key(nil)
	must(t, err)
	f.server, err = transport.Serve(
		transport.Config{Listen: []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/tcp/0/ws"}, Identity: key},
		transport.Node{Service: f, HasStore: true, Logger: logger})
	must(t, err)
	t.Cleanup(func() {
		_ = f.server.Close()
		must(t, tree.Stop(context.Background()))
		must(t, backend.Close())
	})
	return f.nodeFlag("tcp")
}

func (f *faulty) nodeFlag(transport string) string {
	for _, address := range f.server.Addresses() {
		if transportOf(address) == transport {
			return " --node " + address
		}
	}
	return ""
}

func (f *faulty) Publish(request *messages.Publish, done func(*messages.Published, error)) {
	if n := f.publishes.Add(1); f.publish != nil {
		if err := f.publish(n); err != nil {
			done(nil, err)
			return
		}
	}
	f.Service.Publish(request, done)
}

func (f *faulty) Query(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	page, err := f.Service.Query(ctx, query)
	if n := f.pages.Add(1); err == nil && f.page != nil {
		f.page(n, page)
	}
	return page, err
}

func (f *faulty) Subscribe(ctx context.Context, link messages.Link, request *messages.Subscribe) error {
	if n := f.subscribes.Add(1); f.subscribe != nil {
		if err := f.subscribe(n, link); err != nil {
			return err
		}
	}
	return f.Service.Subscribe(ctx, faultyLink{link, f}, request)
}

func (f *faulty) Unsubscribe(ctx context.Context, link messages.Link, request *messages.Unsubscribe) error {
	f.unsubscribes.Add(1)
	return f.Service.Unsubscribe(ctx, faultyLink{link, f}, request)
}

func (f *faulty) Ping(ctx context.Context, link messages.Link) error {
	if f.pings.Add(1); f.ping != nil {
		return f.ping()
	}
	return f.Service.Ping(ctx, faultyLink{link, f})
}

func (f *faulty) Resume(link messages.Link) { f.Service.Resume(faultyLink{link, f}) }

type faultyLink struct {
	messages.Link
	node *faulty
}

func (l faultyLink) Push(pushes []messages.Push) (int, error) {
	send := pushes[:1]
	if n := l.node.pushes.Add(1); l.node.push != nil {
		send = l.node.push(n, l.Link, pushes[0])
	}
	for len(send) > 0 {
		sent, err := l.Link.Push(send)
		if err != nil {
			return 0, err
		}
		send = send[sent:]
	}
	return 1, nil
}

func times(n int, push messages.Push) (pushes []messages.Push) {
	for range n {
		pushes = append(pushes, push)
	}
	return pushes
}

func parse(t *testing.T, flags string) *Command {
	t.Helper()
	command := &Command{}
	_, err := kong.Must(command).Parse(strings.Fields(flags))
	must(t, err)
	return command
}

// small publishes 20 messages to 5 peers. Later flags replace these.
const small = "--peers 5 --publishers 2 --readers 2 --preload 40 --rate 20 --warmup 0 --duration 1s --json "

// runTest also checks that the command fails exactly when its result does.
func runTest(ctx context.Context, t *testing.T, flags string) *result {
	t.Helper()
	var stdout bytes.Buffer
	err := parse(t, small+flags).run(ctx, &stdout, io.Discard)
	res := &result{}
	if decodeErr := json.Unmarshal(stdout.Bytes(), res); decodeErr != nil {
		t.Fatalf("no result (%v): %v", decodeErr, err)
	}
	if res.Passed != (err == nil) {
		t.Errorf("passed is %v, and the error is %v", res.Passed, err)
	}
	return res
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

// wantFailures wants one failure that starts with each text, and no other.
func wantFailures(t *testing.T, res *result, texts ...string) {
	t.Helper()
	ok := len(res.Failures) == len(texts)
	for i := 0; ok && i < len(texts); i++ {
		ok = strings.HasPrefix(res.Failures[i], texts[i])
	}
	if !ok {
		t.Errorf("got failures %q with errors %v, want %q", res.Failures, res.Errors, texts)
	}
}
