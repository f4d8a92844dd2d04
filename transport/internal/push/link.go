// Package push delivers filter pushes over a libp2p connection, in the way that
// the client at its other end can take them.
package push

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// maxBatch bounds the pushes of one write.
const maxBatch = 64

// Config sets up a Link.
type Config struct {
	// Agent returns the peer's agent string, or "" while identify has not told
	// it. Nil means that it is never known.
	Agent func() string
	// Profiles are the operator's: the name of a profile for each beginning of an agent string.
	Profiles map[string]string
	// Timeout is how long the peer may take nothing. Zero means 20 s.
	Timeout time.Duration
	// Renewal is how long a kept stream serves a client that could stop reading it
	// unnoticed. Zero means 10 s.
	Renewal time.Duration
	// Lost is called for each push that counted as sent and that the peer turned down
	// for good, or could not be sent. It must not block. Nil means that nobody is told.
	Lost func()
	// NoRoom is called each time that the host's resource manager refuses a stream. It may be nil.
	NoRoom func()
}

// Link implements messages.ConfirmingLink for both generations of the filter protocol.
type Link struct {
	config Config
	conn   network.Conn
	// muxed is nil if the connection has someone else's muxer.
	muxed  *mux.Conn
	peer   string
	ctx    context.Context
	cancel context.CancelCauseFunc

	holds   holds
	resends resends
	closing closing

	receipts receipts
	// confirmer is set before tracked, and never changes.
	confirmer *confirmer
	readTime  time.Duration
	tracked   atomic.Bool
	// keptResets counts the kept streams in a row that the client reset with pushes unconfirmed.
	keptResets atomic.Int32

	pushes, bytes, resets, lost atomic.Uint64
	closed                      atomic.Bool

	// sending guards the rest.
	sending         sync.Mutex
	identified      bool
	profile         profile
	pace            *rate.Limiter
	current, legacy route
	batch           []mux.Parcel
}

// NewLink returns the link for a connection, which must have no other. The
// caller cancels ctx when the connection ends.
func NewLink(ctx context.Context, conn network.Conn, config Config) *Link {
	config.Timeout = cmp.Or(config.Timeout, 20*time.Second)
	config.Renewal = cmp.Or(config.Renewal, 10*time.Second)
	if config.Agent == nil {
		config.Agent = func() string { return "" }
	}
	if config.Lost == nil {
		config.Lost = func() {}
	}
	if config.NoRoom == nil {
		config.NoRoom = func() {}
	}
	l := &Link{config: config, conn: conn, peer: conn.RemotePeer().String(), readTime: readTime, closing: closing{firstWait: firstCloseWait}}
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	if conn.As(&l.muxed) {
		l.muxed.SetWriteTimeout(config.Timeout, func() { l.cancel(messages.CloseStalled) })
	}
	return l
}

// Peer implements messages.Link.
func (l *Link) Peer() string { return l.peer }

// Context implements messages.Link.
func (l *Link) Context() context.Context { return l.ctx }

// Usage returns the pushes sent so far, and their bytes.
func (l *Link) Usage() (pushes, bytes uint64) { return l.pushes.Load(), l.bytes.Load() }

// Close implements messages.Link.
func (l *Link) Close(reason messages.CloseReason) {
	if l.closed.CompareAndSwap(false, true) {
		l.cancel(reason)
		go func() { _ = l.conn.CloseWithError(CodeOf(reason)) }() // It is gone either way.
	}
}

// Finish gives the client until the deadline to read what it was sent, since
// go-yamux discards unread data when a connection closes. It does not wait for
// a client that a Push is still waiting for.
func (l *Link) Finish(deadline time.Time) {
	if l.awaitResends(time.Until(deadline)) == nil && l.sending.TryLock() {
		l.current.finish(deadline)
		l.legacy.finish(deadline)
		l.sending.Unlock()
		_ = l.awaitResends(time.Until(deadline)) // Those that are left are counted.
	}
}

// Release ends the kept streams of a link that has ended, on a connection that goes on.
func (l *Link) Release() {
	l.sending.Lock()
	defer l.sending.Unlock()
	for _, r := range []*route{&l.current, &l.legacy} {
		if r.kept != nil && r.kept.stream != nil {
			_ = r.kept.dropAfter(messages.CloseShutdown) // which it returns
		}
	}
}

// Push implements messages.Link.
func (l *Link) Push(pushes []messages.Push) (int, error) {
	if len(pushes) == 0 {
		return 0, nil
	}
	if l.ctx.Err() != nil {
		return 0, context.Cause(l.ctx)
	}
	if err := l.awaitResends(l.config.Timeout); err != nil {
		return 0, err
	}
	l.sending.Lock()
	defer l.sending.Unlock()
	dialect := pushes[0].Dialect
	if protocolOf(dialect) == "" {
		return 0, fmt.Errorf("a libp2p link cannot push in %v", dialect)
	}
	if err := l.awaitHolds(); err != nil {
		return 0, err
	}
	l.identify()
	if !l.profile.bears(pushes[0].Body) {
		return l.skip(), nil
	}
	allowed := maxBatch
	// go-waku limits only today's protocol.
	paced := dialect == messages.Dialect_DIALECT_FILTER && (l.profile.paced || l.dropsPushes())
	if paced {
		var err error
		if allowed, err = l.awaitPace(); err != nil {
			return 0, err
		}
	}
	sent, err := l.send(dialect, pushes[:min(len(pushes), allowed)])
	if paced {
		l.pace.ReserveN(time.Now(), sent)
	}
	if errors.Is(err, mux.ErrStalled) {
		err = messages.CloseStalled
	}
	return sent, err
}

// send hands the leading pushes that are in the dialect to its route.
func (l *Link) send(dialect messages.Dialect, pushes []messages.Push) (int, error) {
	batch := l.batch[:0]
	for i := 0; i < len(pushes) && pushes[i].Dialect == dialect && l.profile.bears(pushes[i].Body); i++ {
		batch = append(batch, parcelOf(&pushes[i]))
	}
	protocol := protocolOf(dialect)
	sent, err := l.sendTracked(l.routeOf(protocol), protocol, batch)
	l.pushes.Add(uint64(sent))
	l.bytes.Add(uint64(sizeOf(batch[:sent])))
	clear(batch)
	l.batch = batch
	return sent, err
}

// sendTracked notes what each push waits for, if the link is tracked.
func (l *Link) sendTracked(r *route, protocol string, batch []mux.Parcel) (int, error) {
	if l.confirmer == nil {
		return r.send(l, protocol, batch)
	}
	if !l.receipts.issue(batch) {
		return 0, nil // earlier pushes must go again first
	}
	l.beforeSend(time.Now(), sizeOf(batch))
	sent, err := r.send(l, protocol, batch)
	var given receipt
	switch {
	case err != nil || sent == 0: // Nothing vouches for these, and the count ends with the link.
	case !l.profile.loops:
		given = receipt{l.confirmer.prober.Position(), awaitsClose}
	default:
		given = receipt{r.kept.end(l.confirmer.prober), awaitsProbe}
	}
	l.receipts.sent(batch, sent, given)
	return sent, err
}

// skip passes over a push that the client could not read on any link, and returns how many it has.
func (l *Link) skip() int {
	parcel := make([]mux.Parcel, 1)
	if !l.receipts.issue(parcel) && l.confirmer != nil {
		return 0
	}
	l.settle(parcel[0], errTooLong)
	return 1
}

// identify keeps the profile up to date until the peer has named its agent.
func (l *Link) identify() {
	if l.identified {
		return
	}
	agent := l.config.Agent()
	l.identified, l.profile = agent != "", profileOf(agent, l.config.Profiles)
	if l.profile.leavesOpen {
		l.closing.leavesOpen.Store(true)
	}
	if l.conn.ConnState().StreamMultiplexer == mux.MplexID {
		l.profile.window = min(l.profile.window, mplexWindow)
	}
}

func (l *Link) noteLoss() { l.noteLosses(1) }

func (l *Link) noteLosses(pushes int) {
	for range pushes {
		l.lost.Add(1)
		l.config.Lost()
	}
}

// pause waits for the given time or until early is closed, unless the link ends.
func (l *Link) pause(limit time.Duration, early <-chan struct{}) error {
	select {
	case <-l.ctx.Done():
		return context.Cause(l.ctx)
	case <-early:
	case <-time.After(limit):
	}
	return nil
}
