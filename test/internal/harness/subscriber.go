package harness

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
)

// Topic is a content topic on a pubsub topic.
type Topic struct{ Pubsub, Content string }

// Labels returns names that sort in the order in which they are sent.
func Labels(prefix string, count int) (all []string) {
	for i := range count {
		all = append(all, fmt.Sprintf("%s %04d", prefix, i))
	}
	return all
}

// Publish sends each label, padded with spaces to size, and returns them once all are acknowledged.
func (p *Peer) Publish(t testing.TB, topic Topic, labels []string, size int) []string {
	t.Helper()
	for _, label := range labels {
		message := Fields{}.Text(1, fmt.Sprintf("%-*s", size, label)).Text(2, topic.Content)
		request := Fields{}.Text(1, label).Text(20, topic.Pubsub).Bytes(21, message)
		if reply := p.Ask(t, Lightpush, request); reply.GetUint(t, 10) != 200 {
			t.Fatalf("publishing %s: %s", label, reply.Get(t, 11))
		}
	}
	return labels
}

// Subscriber is a Peer that gives the node no help: it subscribes once, reads no history and
// drops no repeat.
type Subscriber struct {
	*Peer
	// Got has the label of each push that Await has taken, in order.
	Got []string
}

// Subscribe makes the peer a Subscriber.
func (p *Peer) Subscribe(t testing.TB, topic Topic) *Subscriber {
	t.Helper()
	p.wantStatus(t, 200, Fields{}.Text(1, "id").Uint(2, 1).Text(10, topic.Pubsub).Text(11, topic.Content))
	return &Subscriber{Peer: p}
}

// WantPing checks the answer to a filter ping.
func (p *Peer) WantPing(t testing.TB, status uint64) {
	t.Helper()
	p.wantStatus(t, status, Fields{}.Text(1, "id").Uint(2, 0))
}

func (p *Peer) wantStatus(t testing.TB, status uint64, request Fields) {
	t.Helper()
	if reply := p.Ask(t, FilterSubscribe, request); reply.GetUint(t, 10) != status {
		t.Fatalf("got status %d %s, want %d", reply.GetUint(t, 10), reply.All(11), status)
	}
}

// Return makes a new connection to the address that the peer was given, and asks nothing.
func (p *Peer) Return(t testing.TB) {
	t.Helper()
	p.HangUp()
	p.Peerstore().ClearAddrs(p.Node.ID) // identify has named a way around any bad link
	// Identify drops temporary addresses when it learns of the hang-up, which may be later than this.
	p.Peerstore().AddAddrs(p.Node.ID, p.Node.Addrs, peerstore.PermanentAddrTTL)
	if err := p.Connect(network.WithForceDirectDial(t.Context(), "test"), p.Node); err != nil {
		t.Fatal(err)
	}
}

// Await takes pushes until it has had each of the labels.
func (s *Subscriber) Await(t testing.TB, labels ...string) {
	t.Helper()
	missing := slices.DeleteFunc(slices.Clone(labels), func(label string) bool { return slices.Contains(s.Got, label) })
	for len(missing) > 0 {
		select {
		case push := <-s.Pushes:
			label := strings.TrimRight(string(push.Get(t, 1).Get(t, 1)), " ")
			s.Got, missing = append(s.Got, label), slices.DeleteFunc(missing, func(other string) bool { return other == label })
		case <-time.After(Patience):
			t.Fatalf("%d of %d messages never came, such as %q", len(missing), len(labels), missing[:min(len(missing), 5)])
		}
	}
}

// AwaitOnce is Await for messages that no fault excuses from coming only once.
func (s *Subscriber) AwaitOnce(t testing.TB, labels ...string) {
	t.Helper()
	s.Await(t, labels...)
	if got := s.Among(labels); len(got) != len(labels) {
		t.Fatalf("%d messages came as %d pushes: %q", len(labels), len(got), got)
	}
}

// Among returns those of Got that have one of the labels.
func (s *Subscriber) Among(labels []string) []string {
	return slices.DeleteFunc(slices.Clone(s.Got), func(label string) bool { return !slices.Contains(labels, label) })
}
