//go:build unix

// Package delivery tests that a subscription gets every message or ends, with real processes
// and stock peers.
package delivery

import (
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

var chat = harness.Topic{Pubsub: "/waku/2/rs/0/3", Content: "/delivery/1/chat/proto"}

// The agents for which a node has different ways of pushing.
const (
	keptStream  = "js-waku"
	streamAPush = "light-peer"
	paced       = "go-waku"
	unknown     = "unknown"
)

// scene is a node, and one subscriber of each agent behind a link that can fail.
type scene struct {
	*testing.T
	flags       []string
	node        *harness.Served
	link        *badlink.Link
	publisher   *harness.Peer
	subscribers map[string]*harness.Subscriber
}

func newScene(t *testing.T, flags ...string) *scene {
	t.Helper()
	s := &scene{T: t, flags: append([]string{"--rate-limit", "off"}, flags...), subscribers: map[string]*harness.Subscriber{}}
	s.node = harness.Serve(t, s.flags...)
	s.link, s.publisher = badlink.To(t, s.node.TCP, badlink.Shape{}), harness.Connect(t, s.node.TCP)
	for _, agent := range []string{keptStream, streamAPush, paced, unknown} {
		peer := harness.Connect(t, s.link.Addr, libp2p.UserAgent(agent))
		if agent == paced {
			peer.ReadLikeGoWaku()
		}
		s.subscribers[agent] = peer.Subscribe(t, chat)
	}
	return s
}

func (s *scene) publish(prefix string, count, size int) []string {
	s.Helper()
	return s.publisher.Publish(s.T, chat, harness.Labels(prefix, count), size)
}

// each runs a step for every subscriber, and names the one for which it fails.
func (s *scene) each(step func(*harness.Subscriber)) {
	s.Helper()
	for agent, subscriber := range s.subscribers {
		func() {
			defer func() {
				if s.Failed() {
					s.Logf("the subscriber was %q", agent)
				}
			}()
			step(subscriber)
		}()
	}
}

// warmUp gets pushes flowing, so that the node has streams and positions to lose.
func (s *scene) warmUp() {
	s.Helper()
	first := s.publish("first", 3, 0)
	s.each(func(p *harness.Subscriber) { p.AwaitOnce(s.T, first...) })
}

func (s *scene) leave() {
	s.Helper()
	s.link.Cut()
	s.node.AwaitMetric(s.T, float64(len(s.subscribers)), "wakurouter_subscribers", "away")
}

func (s *scene) comeBack() {
	s.Helper()
	s.each(func(p *harness.Subscriber) { p.Return(s.T) })
}

// startAgain gives the node the flags of its first run, and these.
func (s *scene) startAgain(flags ...string) {
	s.Helper()
	s.node = s.node.Again(s.T, slices.Concat(s.flags, flags)...)
	s.publisher.Return(s.T)
}

// wantWhole wants what was missed and then a live message, each once and on a kept stream in
// order, before any subscriber has asked for anything.
func (s *scene) wantWhole(missed []string) {
	s.Helper()
	s.each(func(p *harness.Subscriber) { p.Await(s.T, missed...) })
	all := slices.Concat(missed, s.publish("live", 1, 0))
	s.each(func(p *harness.Subscriber) {
		p.AwaitOnce(s.T, all...)
		p.WantPing(s.T, 200)
	})
	if got := s.subscribers[keptStream].Among(all); !slices.Equal(got, all) {
		s.Errorf("the kept stream had them in the order %q", got)
	}
	s.node.AwaitMetric(s.T, 0, "wakurouter_subscribers_ended_total")
}

func (s *scene) wantEnded() {
	s.Helper()
	s.each(func(p *harness.Subscriber) { p.WantPing(s.T, 404) })
}
