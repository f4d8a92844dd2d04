package relay

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// A stream that ends is opened again after firstReopen, doubling up to lastReopen.
	firstReopen, lastReopen = 50 * time.Millisecond, 2 * time.Second
	// unseatAfter is how long a peer that is away keeps its places in the meshes.
	unseatAfter = 5 * time.Second
)

// outbound is one of our streams to a peer. The relay's lock guards it.
type outbound struct {
	conn network.Conn
	end  context.CancelCauseFunc
	// opened is zero until the peer has agreed to the protocol.
	opened, announced, pinged time.Time
	// answerDue is when the link counts as stalled. It is zero if no answer is awaited.
	answerDue time.Time
	// The numbers of the newest debts that a ping has followed, and that a write has finished with.
	pingedUpTo, flushedUpTo uint64
}

// own is the link's owner: it keeps a stream open to the peer for as long as the
// link lasts. A new stream of the peer's never makes it open another, so two
// nodes cannot provoke each other.
func (l *link) own(ctx context.Context) {
	r := l.relay
	defer r.intake.unseat(l)
	var last network.Conn
	for pause := firstReopen; ctx.Err() == nil; {
		var gone, away bool
		conn := l.connection()
		r.locked(func() {
			gone, away = l.gone, time.Since(l.downSince) > unseatAfter
			if conn != last { // the peer may have restarted
				l.reads.pardon()
				l.greeted = l.greeted && l.in != nil
				if !l.answered.IsZero() {
					l.mesh.reconnect(time.Now())
				}
			}
		})
		if gone {
			return
		}
		if conn != last {
			last, pause = conn, firstReopen
		}
		if away {
			r.intake.unseat(l)
		}
		if conn == nil {
			l.await(ctx, time.Second)
			continue
		}
		began := time.Now()
		if l.carry(ctx, conn); time.Since(began) > lastReopen {
			pause = firstReopen
		}
		sleep(ctx, pause)
		pause = min(2*pause, lastReopen)
	}
}

func (l *link) await(ctx context.Context, atMost time.Duration) {
	select {
	case <-l.wake:
	case <-time.After(atMost):
	case <-ctx.Done():
	}
}

func sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

// carry opens one stream, and writes to it until it ends.
func (l *link) carry(ctx context.Context, conn network.Conn) {
	r := l.relay
	ctx, end := context.WithCancelCause(ctx)
	out := &outbound{conn: conn, end: end, answerDue: time.Now().Add(patience)}
	r.locked(func() { l.out = out })
	var helpers sync.WaitGroup
	defer func() {
		end(streamEnded)
		helpers.Wait()
		r.locked(func() { l.lose(out, context.Cause(ctx)) })
	}()

	if l.connection() != conn { // it came too early to interrupt this stream
		end(newerConnection)
	}
	stream, err := negotiate(ctx, conn, wire.RelayID)
	if err != nil {
		end(streamRefused)
		return
	}
	context.AfterFunc(ctx, func() { _ = stream.Reset() }) // it is lost either way
	helpers.Go(func() {
		_, _ = io.Copy(io.Discard, stream) // nothing comes this way but the stream's end
		end(streamEnded)
	})
	helpers.Go(func() { l.probe(ctx, out) })
	r.locked(func() {
		out.opened, out.answerDue, l.oneWaySince = time.Now(), time.Time{}, time.Now()
		l.answered = out.opened
	})
	helpers.Go(func() { r.intake.seat(l) }) // it may have to wait for a busy node
	end(l.send(ctx, out, stream))
}

// negotiate opens a stream on one connection, where the host would choose among
// them, and waits until the peer agrees.
func negotiate(ctx context.Context, conn network.Conn, id protocol.ID) (network.Stream, error) {
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err = multistream.SelectProtoOrFail(id, stream); err == nil {
		err = stream.SetProtocol(id)
	}
	if err != nil {
		return nil, errors.Join(err, stream.Reset())
	}
	return stream, nil
}

// lose accounts for a stream that has ended. What it may have swallowed is owed again.
func (l *link) lose(out *outbound, cause error) {
	l.out = nil
	if l.relay.ctx.Err() != nil {
		return // Close accounts for the rest
	}
	var why mishap
	if errors.As(cause, &why) { // or else the owner is being restarted
		l.relay.metrics.befell(why)
	}
	if out.opened.IsZero() {
		return
	}
	if why == streamEnded {
		l.reads.strike(l.backlog.largestWritten())
	}
	l.relay.metrics.resent.Add(float64(l.backlog.written))
	l.backlog.rewind()
	l.downSince = time.Now()
	l.offerSince(l.answered.Add(-gossipedFor))
}
