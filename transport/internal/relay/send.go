package relay

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/encoding/protowire"
)

const (
	// A ping follows messages after at most pingBusy. An idle stream has one every
	// pingIdle, which also keeps nim-libp2p from resetting it, or its own.
	pingBusy, pingIdle = 200 * time.Millisecond, 5 * time.Second
	// announceEvery repeats our topics, in case the peer forgot them and gave no sign.
	announceEvery = 30 * time.Second
	// A peer has patience to answer, and more for what is ahead of the ping at slowestLink bytes a second.
	patience, slowestLink = 10 * time.Second, 16 << 10
	// A peer has writeTimeout to take each writeSize, so that only a lack of progress counts.
	writeSize, writeTimeout = 32 << 10, 30 * time.Second
)

// send writes to a stream until that fails or ends, and returns why.
func (l *link) send(ctx context.Context, out *outbound, stream network.Stream) mishap {
	for ctx.Err() == nil {
		var frames [][]byte
		var rest time.Duration
		l.relay.locked(func() {
			out.flushedUpTo = l.backlog.lastWritten
			frames, rest = l.nextFrames(out, time.Now())
		})
		if len(frames) == 0 {
			l.await(ctx, rest)
		} else if err := writeFrames(stream, frames); os.IsTimeout(err) {
			return stalled
		} else if err != nil {
			break
		}
	}
	return streamEnded
}

// nextFrames takes about one write's worth. If that is nothing, it says when to look again.
func (l *link) nextFrames(out *outbound, now time.Time) (frames [][]byte, rest time.Duration) {
	if now.Sub(out.announced) > announceEvery {
		out.announced = now
		frames = append(frames, l.relay.hello...)
	}
	frames = append(frames, l.control...)
	frames = append(frames, l.takeGrafts(now)...)
	if l.pong != nil {
		frames = append(frames, l.pong)
	}
	l.control, l.controlBytes, l.pong = nil, 0, nil

	b := &l.backlog
	for size := 0; size < writeSize && b.unsent() > 0 && l.canSend(now); {
		if !l.reads.fits(b.debts[b.written].message) {
			l.relay.metrics.dropped(tooLarge, b.removeUnsent(func(m *message) bool { return !l.reads.fits(m) }))
			continue
		}
		if b.debts[b.written].isTooOld(now) {
			l.relay.metrics.dropped(tooOld, b.removeUnsent(func(m *message) bool { return m.isTooOld(now) }))
			continue
		}
		frame := b.takeUnsent()
		frames, size = append(frames, frame), size+len(frame)
	}

	interval := pingIdle
	if b.lastWritten > out.pingedUpTo {
		interval = pingBusy
	}
	if rest = interval - now.Sub(out.pinged); rest <= 0 {
		out.pinged, out.pingedUpTo = now, b.lastWritten
		frames = append(frames, pingFrame(b.lastWritten))
		if out.answerDue.IsZero() {
			out.answerDue = now.Add(patience + time.Duration(b.writtenBytes/slowestLink)*time.Second)
		}
	}
	return frames, rest
}

func writeFrames(stream network.Stream, frames [][]byte) error {
	var joined []byte
	for _, frame := range frames {
		joined = protowire.AppendBytes(joined, frame)
	}
	for part := range slices.Chunk(joined, writeSize) {
		_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout)) // without one, the awaited answer still comes due
		if _, err := stream.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// probe stands in for the pongs of a peer that sends none. A round trip on the
// same connection shows that what was written a second before it has arrived.
func (l *link) probe(ctx context.Context, out *outbound) {
	var earlier uint64
	for sleep(ctx, time.Second); ctx.Err() == nil; sleep(ctx, time.Second) {
		var needed bool
		var arrived uint64
		l.relay.locked(func() {
			needed = !l.answersPings && (l.backlog.written > 0 || !out.answerDue.IsZero())
			// Behind a write that is stuck, what has arrived is not being read.
			if stuck := out.flushedUpTo == earlier && l.backlog.lastWritten > earlier; !stuck {
				arrived, earlier = earlier, out.flushedUpTo
			}
		})
		if needed && roundTrip(ctx, out.conn) {
			l.relay.locked(func() { l.confirm(arrived) })
		}
	}
}

func roundTrip(ctx context.Context, conn network.Conn) bool {
	stream, err := negotiate(ctx, conn, ping.ID)
	if err == nil {
		_ = stream.Close() // the answer has come
	}
	return err == nil || errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
}
