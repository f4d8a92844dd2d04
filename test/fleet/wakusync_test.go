//go:build unix

package fleet

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const reconciliationID, transferID = "/vac/waku/reconciliation/1.0.0", "/vac/waku/transfer/1.0.0"

// wakuPeer plays nwaku's part in store sync, on stock libp2p and with a codec of its own. It halves what differs.
type wakuPeer struct {
	host.Host
	t    *testing.T
	node peer.ID
	// old means the format of v0.37 to v0.39.
	old bool

	mu      sync.Mutex
	entries []*messages.Entry
}

// span is a range of times, and what is said of it.
type span struct {
	from, to    uint64
	kind        byte
	fingerprint []byte
	hashes      [][]byte
	times       []uint64
	reconciled  byte
}

func newWakuPeer(t *testing.T, old bool, entries []*messages.Entry, options ...libp2p.Option) *wakuPeer {
	agent := map[bool]string{true: "nwaku", false: "logos-delivery-v0.41.0"}[old]
	p := &wakuPeer{Host: harness.NewListener(t, append(options, libp2p.UserAgent(agent))...), t: t, old: old, entries: entries}
	p.SetStreamHandler(transferID, func(stream network.Stream) {
		defer stream.Close()
		for in := bufio.NewReader(stream); ; {
			frame, ok := nextFrame(in)
			if !ok {
				return
			}
			topicField, messageField := p.transferFields()
			m := &messages.WakuMessage{}
			if err := proto.Unmarshal(harness.Fields(frame).Get(t, messageField), m); err != nil {
				t.Error(err)
			}
			p.mu.Lock()
			p.entries = append(p.entries, messages.NewEntry(string(harness.Fields(frame).Get(t, topicField)), m, 0))
			p.mu.Unlock()
		}
	})
	return p
}

func nextFrame(in *bufio.Reader) ([]byte, bool) {
	length, err := binary.ReadUvarint(in)
	frame := make([]byte, length)
	_, restErr := io.ReadFull(in, frame)
	return frame, err == nil && restErr == nil
}

func (p *wakuPeer) transferFields() (topic, message protowire.Number) {
	if p.old {
		return 1, 2
	}
	return 2, 1
}

func (p *wakuPeer) connect(address string) {
	info, err := peer.AddrInfoFromString(address)
	must(p.t, err)
	p.node = info.ID
	must(p.t, p.Connect(p.t.Context(), *info))
}

func (p *wakuPeer) in(s span) []*messages.Entry {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := those(p.entries, func(_ int, e *messages.Entry) bool { return uint64(e.Time()) >= s.from && uint64(e.Time()) < s.to })
	slices.SortFunc(found, func(a, b *messages.Entry) int { return int(a.Time() - b.Time()) })
	return found
}

func (p *wakuPeer) count() int { return len(p.in(span{to: 1 << 63})) }

func (p *wakuPeer) describe(s span, kind, reconciled byte) span {
	s = span{from: s.from, to: s.to, kind: kind, reconciled: reconciled, fingerprint: make([]byte, 32)}
	for _, entry := range p.in(s) {
		s.hashes, s.times = append(s.hashes, entry.Hash), append(s.times, uint64(entry.Time()))
		for i := range s.fingerprint {
			s.fingerprint[i] ^= entry.Hash[i]
		}
	}
	return s
}

func (p *wakuPeer) encode(spans []span) []byte {
	data, last := []byte{0, 1, 3}, uint64(0)
	if p.old && len(spans) == 0 {
		return []byte{0}
	} else if p.old {
		last = spans[0].from
		data = binary.AppendUvarint(slices.Concat([]byte{1, byte(len(pubsubTopic))}, []byte(pubsubTopic), []byte{0}), last)
	}
	for _, s := range spans {
		if s.from > last {
			data = append(binary.AppendUvarint(data, s.from-last), 0)
		}
		if data, last = append(binary.AppendUvarint(data, s.to-s.from), s.kind), s.to; s.kind == 1 {
			data = append(data, s.fingerprint...)
			continue
		}
		data = binary.AppendUvarint(data, uint64(len(s.times)))
		for i, at := range s.times {
			data = append(binary.AppendUvarint(data, at-append([]uint64{0}, s.times...)[i]), s.hashes[i]...)
		}
		data = append(data, s.reconciled)
	}
	return data
}

func (p *wakuPeer) decode(data []byte) (spans []span) {
	in := bytes.NewBuffer(data)
	number := func() uint64 {
		value, _ := binary.ReadUvarint(in) // a frame cut short makes the test lose messages
		return value
	}
	last := uint64(0)
	switch {
	case p.old:
		for range 2 {
			for range number() {
				in.Next(int(number()))
			}
		}
		last = number()
	case number() != 0:
		return nil // another cluster, or another format
	default:
		for range number() {
			number()
		}
	}
	for in.Len() > 0 {
		s := span{from: last, to: last + number(), kind: in.Next(1)[0]}
		if last = s.to; s.kind == 1 {
			s.fingerprint = in.Next(32)
		} else if s.kind == 2 {
			for range number() {
				number()
				s.hashes = append(s.hashes, in.Next(32))
			}
			s.reconciled = in.Next(1)[0]
		}
		if s.kind != 0 {
			spans = append(spans, s)
		}
	}
	return spans
}

// takeTurns sends what the node lacks before it answers, as nwaku may.
func (p *wakuPeer) takeTurns(stream network.Stream) {
	defer stream.Close()
	for in := bufio.NewReader(stream); ; {
		frame, _ := nextFrame(in)
		theirs := p.decode(frame)
		if len(theirs) == 0 {
			return
		}
		var ours []span
		for _, s := range theirs {
			switch own, middle := p.describe(s, 2, s.kind-1), s.from+(s.to-s.from)/2; {
			case s.kind == 2:
				p.send(those(p.in(s), func(_ int, e *messages.Entry) bool {
					return !slices.ContainsFunc(s.hashes, func(hash []byte) bool { return bytes.Equal(hash, e.Hash) })
				}))
				if s.reconciled == 0 {
					ours = append(ours, own)
				}
			case bytes.Equal(own.fingerprint, s.fingerprint):
			case len(own.hashes) <= 20:
				ours = append(ours, own)
			default:
				ours = append(ours, p.describe(span{from: s.from, to: middle}, 1, 0), p.describe(span{from: middle, to: s.to}, 1, 0))
			}
		}
		if _, err := stream.Write(harness.Fields(p.encode(ours)).Frame()); err != nil || len(ours) == 0 {
			return
		}
	}
}

func (p *wakuPeer) send(entries []*messages.Entry) {
	if len(entries) == 0 {
		return
	}
	stream, err := p.NewStream(p.t.Context(), p.node, transferID)
	if err != nil {
		return
	}
	defer stream.Close()
	topicField, messageField := p.transferFields()
	for _, entry := range entries {
		encoded, _ := proto.Marshal(entry.Message)
		_, _ = stream.Write(harness.Fields{}.Text(topicField, entry.PubsubTopic).Bytes(messageField, encoded).Frame())
	}
}

func (p *wakuPeer) beginRound() {
	stream, err := p.NewStream(p.t.Context(), p.node, reconciliationID)
	must(p.t, err)
	hour := span{from: uint64(time.Now().Add(-time.Hour).UnixNano()), to: uint64(time.Now().UnixNano())}
	_, err = stream.Write(harness.Fields(p.encode([]span{p.describe(hour, 1, 0)})).Frame())
	must(p.t, err)
	p.takeTurns(stream)
}

func TestWakuStoreSyncFillsBothSidesInBothFormats(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ old, nodeBegins bool }{
		"as specified": {}, "as v0.37": {old: true}, "as specified, begun by the node": {nodeBegins: true}, "as v0.37, begun by the node": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel() // which may wait for minutes, so the hour's messages are made after it
			all := archiveOf(6000, 50*time.Minute, 8)
			shared := those(all, func(_ int, e *messages.Entry) bool { return e.PubsubTopic == pubsubTopic })
			node := newSite(t)
			node.put(those(all, func(i int, _ *messages.Entry) bool { return i%2 == 1 || i%400 != 0 && i < 5700 }))
			p := newWakuPeer(t, c.old, those(shared, func(i int, _ *messages.Entry) bool { return i%200 == 0 || i > 1300 && i != 2001 }))
			if c.nodeBegins {
				p.SetStreamHandler(reconciliationID, p.takeTurns)
			}
			node.config.StorePeers = []string{harness.AddrOf(p)}
			p.node, _ = peer.IDFromPrivateKey(node.config.Network.Identity)
			startAll(node)
			if p.connect(node.address); !c.nodeBegins {
				p.beginRound()
			}
			harness.Eventually(t, "both to have all", func() bool { return node.holdsJust("", all) && p.count() >= len(shared) })
			if !c.nodeBegins && (p.count() != len(shared) || node.metric("sync_messages_total", "unannounced") > 0) {
				t.Errorf("the peer has %d of %d, and %v were not taken", p.count(), len(shared), node.metric("sync_messages_total", "unannounced"))
			}
		})
	}
}

func TestWakuStoreSyncTakesOnlyWhatANamedPeerHasAnnounced(t *testing.T) {
	t.Parallel()
	all := those(archiveOf(40, 50*time.Minute, 8), func(_ int, e *messages.Entry) bool { return e.PubsubTopic == pubsubTopic })
	node := newSite(t)
	node.put(all[:5])
	named, stranger := newWakuPeer(t, true, slices.Clone(all[:10])), newWakuPeer(t, true, slices.Clone(all[10:]))
	node.config.StorePeers = []string{harness.AddrOf(named)}
	startAll(node)
	named.connect(node.address)
	stranger.connect(node.address)

	stranger.beginRound()
	stranger.send(all[10:])
	named.beginRound()
	named.send(all[10:])
	harness.Eventually(t, "all to be dealt with", func() bool {
		return node.metric("sync_messages_total", "unannounced") == 10 && node.metric("sync_messages_total", "stored") == 5 &&
			node.metric("sync_exchanges_total", "not_named", "transfer") == 1
	})
	if !node.holdsJust("", all[:10]) || stranger.count() != 10 || stranger.Network().Connectedness(stranger.node) != network.Connected {
		t.Errorf("the node holds %d messages, and the stranger %d", len(node.held("")), stranger.count())
	}
}

func TestWakuStoreSyncFollowsAPeerIntoAnotherFormat(t *testing.T) {
	t.Parallel()
	all := those(archiveOf(40, 50*time.Minute, 8), func(_ int, e *messages.Entry) bool { return e.PubsubTopic == pubsubTopic })
	node, old := newSite(t), newWakuPeer(t, true, slices.Clone(all[:10]))
	node.config.StorePeers = []string{harness.AddrOf(old)}
	startAll(node)
	old.connect(node.address)
	old.beginRound()
	harness.Eventually(t, "the first messages", func() bool { return node.holdsJust("", all[:10]) })
	key := old.Peerstore().PrivKey(old.ID())
	must(t, old.Close())

	// It comes back upgraded, and begins its own rounds with others.
	upgraded := newWakuPeer(t, false, all, libp2p.Identity(key))
	upgraded.node = old.node
	upgraded.SetStreamHandler(reconciliationID, upgraded.takeTurns)
	upgraded.connect(node.address)
	harness.Eventually(t, "the rest", func() bool { return node.holdsJust("", all) })
}

func TestARoundThatAPeerOfOtherShardsEndsHasFailed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		old    bool
		answer []byte
	}{"as v0.37": {old: true}, "as specified": {answer: []byte{7, 1, 3}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, p := newSite(t), newWakuPeer(t, c.old, nil)
			p.SetStreamHandler(reconciliationID, func(stream network.Stream) {
				defer stream.Close()
				readFrame(bufio.NewReader(stream))
				_, _ = stream.Write(harness.Fields(c.answer).Frame())
			})
			node.config.StorePeers = []string{harness.AddrOf(p)}
			startAll(node)
			p.connect(node.address)
			harness.Eventually(t, "a round", func() bool { return node.metric("sync_exchanges_total", "round") > 0 })
			if node.metric("sync_exchanges_total", "round", "ok") > 0 {
				t.Error("it counts as ok")
			}
		})
	}
}
