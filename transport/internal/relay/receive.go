package relay

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// maxSkipped is the longest frame that is passed over. A longer one ends the stream.
const maxSkipped = 16 << 20

// receive reads a peer's stream, which takes the place of its last one. It reads
// no faster than the node takes messages, so one frame is all that waits.
func (r *Relay) receive(stream network.Stream) {
	defer func() { _ = stream.Reset() }() // it has ended either way
	read := make(chan struct{})
	defer close(read)
	l, lastRead := r.adopt(stream, read)
	if l == nil {
		return
	}
	defer r.tasks.Done()
	defer context.AfterFunc(r.ctx, func() { _ = stream.Reset() })()
	defer r.locked(func() {
		if l.in == stream {
			l.in, l.oneWaySince = nil, time.Now()
		}
	})
	if lastRead != nil {
		<-lastRead
	}
	address := limit.NetworkAt(stream.Conn().RemoteMultiaddr())
	in := &inbound{link: l, stream: stream, sender: validate.Sender{Address: address, Peer: string(l.peer), Relays: true}}
	// Go's pubsub bundles messages up to its own limit, whatever ours is.
	longest := max(r.config.Cluster.MessageLimit()+envelope, goFrameLimit)
	for reader := bufio.NewReader(in); !in.isCutOff(); {
		frame, err := readFrame(reader, longest)
		if err != nil {
			if messages.AsFailure(err).Code == messages.Code_CODE_TOO_LARGE {
				r.metrics.dropped(unreadable, 1)
			}
			return
		}
		if frame == nil || !r.intake.take(in, frame) {
			r.metrics.dropped(unreadable, 1)
		}
	}
}

// adopt makes a stream its link's, and counts the caller among the tasks. The caller
// waits for lastRead before it reads, and closes read when it has done. The link is nil
// if the relay has no room or is stopping, or the peer is graylisted.
func (r *Relay) adopt(stream network.Stream, read chan struct{}) (l *link, lastRead <-chan struct{}) {
	dialled := slices.ContainsFunc(r.config.Host.Network().ConnsToPeer(stream.Conn().RemotePeer()),
		func(conn network.Conn) bool { return conn.Stat().Direction == network.DirOutbound })
	r.mu.Lock()
	defer r.mu.Unlock()
	l = r.linkTo(stream.Conn().RemotePeer())
	if l == nil || l.graylisted.Load() {
		why := tooManyPeers
		if l != nil {
			why = graylist
		}
		if r.ctx.Err() == nil { // nim-libp2p would answer a mere reset with another stream, for ever
			r.metrics.befell(why)
			r.start(func(context.Context) { _ = stream.Conn().CloseWithError(network.ConnRateLimited) })
		}
		return nil, nil
	}
	if old := l.in; old != nil {
		r.start(func(context.Context) { _ = old.Reset() })
	}
	l.in, l.oneWayPatience = stream, patience
	l.address, l.dialled = limit.AddressAt(stream.Conn().RemoteMultiaddr()).AsSlice(), dialled
	l.publicAt = publicNetworkAt(stream.Conn().RemoteMultiaddr())
	lastRead, l.inRead = l.inRead, read
	l.answersPings = false // it may have come back as another program
	if l.out != nil {      // Go's pubsub forgot our topics when its last stream ended
		l.out.announced, l.out.pinged = time.Time{}, time.Time{}
	}
	l.signal()
	r.tasks.Add(1)
	return l, lastRead
}

func publicNetworkAt(remote ma.Multiaddr) netip.Prefix {
	if !manet.IsPublicAddr(remote) {
		return netip.Prefix{}
	}
	return limit.NetworkAt(remote)
}

// readFrame returns nil for a frame over the limit, having passed over it.
func readFrame(reader *bufio.Reader, longest int) ([]byte, error) {
	for prefixSize := 1; ; prefixSize++ {
		prefix, err := reader.Peek(prefixSize)
		if err != nil {
			return nil, err
		}
		switch size, read := binary.Uvarint(prefix); {
		case read == 0:
		case read > 0 && size > uint64(longest) && size <= maxSkipped:
			_, err = reader.Discard(read + int(size))
			return nil, err
		case read > 0 && size == 0:
			_, err = reader.Discard(read)
			return []byte{}, err
		default:
			return wire.ReadFrame(reader, longest)
		}
	}
}

// inbound is one of a peer's streams to us.
type inbound struct {
	*link
	stream io.Reader
	sender validate.Sender
	// holds bounds how often it waits for a validator. It is nil before the first time.
	holds *rate.Limiter
	// hasNamedTopics is set by the first subscription on it, which outdates those of earlier streams.
	hasNamedTopics bool
	cutOff         bool
}

// isCutOff reports whether the peer has been graylisted while on this stream. Nothing more is
// taken from it then, not even a ping, whose pong would confirm what was dropped.
func (in *inbound) isCutOff() bool {
	in.cutOff = in.cutOff || in.graylisted.Load()
	return in.cutOff
}

// Read takes any progress as a reason to go on waiting: a pong may be behind it.
func (in *inbound) Read(p []byte) (int, error) {
	n, err := in.stream.Read(p)
	if n > 0 {
		in.relay.locked(func() { in.waitLonger(time.Now()) })
	}
	return n, err
}

// takePing handles a ping or a pong. It needs the relay's lock.
func (in *inbound) takePing(number protowire.Number, value []byte) {
	switch {
	case number == pingField && len(value) <= maxPing && !in.turnedAway:
		in.pong = field(pongField, value)
		in.signal()
	case number == pongField && len(value) == 8:
		in.answersPings, in.hasPonged = true, true
		in.confirm(binary.BigEndian.Uint64(value))
	}
}

// takeTopics applies a frame's subscriptions, and the limit that the first on a
// stream may state. It needs the relay's lock.
func (in *inbound) takeTopics(changes map[string]bool, messageLimit uint64) {
	first := in.topics == nil
	if !in.hasNamedTopics {
		in.hasNamedTopics, in.topics, in.greetedAt = true, map[string]bool{}, time.Now()
		in.reads.stated = int(min(messageLimit, messages.LargestMessageSize))
	}
	for topic, subscribes := range changes {
		if delete(in.topics, topic); subscribes {
			in.topics[topic] = true
		}
	}
	if first { // it was owed everything, in case it wanted it
		in.backlog.removeUnsent(func(m *message) bool { return !in.topics[m.topic] })
	}
	in.greeted = true
	in.signal()
}
