package mail_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const (
	anyPort = "127.0.0.1:0"
	// patience bounds every wait. Only a failing test reaches it.
	patience = 30 * time.Second
)

var (
	chat = mail.Topic{1, 2, 3, 0} // status-go and the specification disagree on its bloom filter
	news = mail.Topic{0xaa, 0xbb, 0xcc, 0xdd}
)

func TestMain(m *testing.M) {
	// go-ethereum's p2p.Server leaves its in-memory database to wind down.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

func secret() []byte { return bytes.Repeat([]byte{0x5e}, 32) }

// node is a real node with a mailserver in front.
type node struct {
	*mail.Server
	t        testing.TB
	inner    *supervisor.Node
	service  transport.Service
	registry *prometheus.Registry
}

func start(t testing.TB, config mail.Config) *node {
	t.Helper()
	return startWith(t, supervisor.Config{Limits: actors.Limits{FilterTTL: 100 * time.Millisecond}}, config)
}

// startPatient starts a node whose sessions outlive their connections.
func startPatient(t testing.TB, config mail.Config) *node {
	t.Helper()
	return startWith(t, supervisor.Config{Limits: actors.Limits{FilterTTL: time.Hour}}, config)
}

func startWith(t testing.TB, inner supervisor.Config, config mail.Config) *node {
	t.Helper()
	n := &node{t: t, inner: must(supervisor.Start(t.Context(), inner)), registry: prometheus.NewRegistry()}
	n.service, config.Registerer = n.inner.Service(), n.registry
	n.Server = listen(t, config, n.service)
	t.Cleanup(n.stop)
	return n
}

func listen(t testing.TB, config mail.Config, service transport.Service) *mail.Server {
	t.Helper()
	config.Address = anyPort
	server := must(mail.Listen(config, service))
	t.Cleanup(func() { _ = server.Close() })
	return server
}

func (n *node) stop() {
	if err := cmp.Or(n.Close(), n.inner.Shutdown(context.Background())); err != nil {
		n.t.Error(err)
	}
}

// wantMetric waits for a value. The name has the form "bridged_total{ok,v1}",
// with the labels' values in the order of their names.
func (n *node) wantMetric(name string, want float64) {
	n.t.Helper()
	eventually(n.t, fmt.Sprint(name, " = ", want), func() bool {
		for _, family := range must(n.registry.Gather()) {
			for _, metric := range family.GetMetric() {
				var labels []string
				for _, label := range metric.GetLabel() {
					labels = append(labels, label.GetValue())
				}
				if family.GetName()+"{"+strings.Join(labels, ",")+"}" == "wakurouter_mail_"+name {
					return metric.GetCounter().GetValue()+metric.GetGauge().GetValue() == want
				}
			}
		}
		return false
	})
}

func (n *node) wantSessions(want int64) {
	n.t.Helper()
	eventually(n.t, fmt.Sprint(want, " session actors"), func() bool {
		for _, row := range n.inner.Status().GetActors() {
			if row.GetKind() == "session" {
				return row.GetCount() == want
			}
		}
		return false
	})
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll, deadline := time.Tick(5*time.Millisecond), time.Now().Add(patience)
	for !holds() {
		if (<-poll).After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func take[T any](t testing.TB, channel <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-channel:
	case <-time.After(patience):
		t.Fatalf("waited in vain for a %T", value)
	}
	return value
}

func now() uint32 { return uint32(time.Now().Unix()) }

// envelopeAt returns an envelope of random data that lives for five minutes. Up
// to 1 KiB, it needs no mining to pass the default check of work.
func envelopeAt(sent uint32, topic mail.Topic, size int) mail.Envelope {
	const ttl = 300
	data := make([]byte, size)
	rand.Read(data)
	return mail.Envelope{Expiry: sent + ttl, TTL: ttl, Topic: topic, Data: data}
}

func envelope(topic mail.Topic, size int) mail.Envelope { return envelopeAt(now(), topic, size) }

func envelopes(count int, topic mail.Topic, size int) (all []mail.Envelope) {
	for range count {
		all = append(all, envelope(topic, size))
	}
	return all
}

// inOrder sorts as history does: by time, then hash.
func inOrder(envelopes []mail.Envelope) []mail.Envelope {
	return slices.SortedFunc(slices.Values(envelopes), func(a, b mail.Envelope) int {
		return cmp.Or(cmp.Compare(a.Expiry-a.TTL, b.Expiry-b.TTL), bytes.Compare(crypto.Keccak256(encode(a)), crypto.Keccak256(encode(b))))
	})
}

func wantEnvelopes(t testing.TB, got, want []mail.Envelope) {
	t.Helper()
	if !bytes.Equal(encode(got), encode(want)) {
		t.Errorf("got %d envelopes, want %d, byte for byte and in order:\n%.300s\n%.300s", len(got), len(want), fmt.Sprintf("%.8x", got), fmt.Sprintf("%.8x", want))
	}
}
