package transport

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// closeTimeout is how long Close waits for replies to leave, and again for them and pushes to arrive.
const closeTimeout = 2 * time.Second

// awaitReplies lets no new reply begin, and waits a while for those in progress.
func (s *Server) awaitReplies() {
	finished := make(chan struct{})
	go func() {
		s.answering.Lock() // for good
		close(finished)
	}()
	select {
	case <-finished:
	case <-time.After(closeTimeout):
	}
}

// noteReply keeps the end of the connection's latest reply.
func (c *connection) noteReply(end mux.Position) {
	for last := c.repliedUpTo.Load(); last < int64(end) && !c.repliedUpTo.CompareAndSwap(last, int64(end)); {
		last = c.repliedUpTo.Load()
	}
}

// leave closes the connections of the server's own host, each once its peer has
// what it was sent, and tells the peer why.
func (cs *connections) leave() {
	deadline := time.Now().Add(closeTimeout)
	var leaving sync.WaitGroup
	var cutOff atomic.Int64
	for _, c := range slices.Concat(cs.all()...) {
		leaving.Go(func() {
			if !c.finish(deadline) {
				cutOff.Add(1)
			}
			_ = c.CloseWithError(network.ConnShutdown) // it is gone either way
		})
	}
	leaving.Wait()
	if count := cutOff.Load(); count > 0 { // nobody will scrape a counter any more
		cs.server.node.Logger.Warn("shutting down before some peers have confirmed their last replies", "connections", count)
	}
}

// finish waits for pushes to be read and replies to arrive. It returns false if
// the deadline came first for a reply.
func (c *connection) finish(deadline time.Time) bool {
	arrived := make(chan struct{})
	if !c.muxed.AfterReceived(mux.Position(c.repliedUpTo.Load()), func() { close(arrived) }) {
		close(arrived)
	}
	c.link.Finish(deadline)
	select {
	case <-arrived:
	case <-c.ctx.Done():
		return true
	case <-time.After(time.Until(deadline)):
	}
	return c.replying.Load() == 0 && c.muxed.Received() >= mux.Position(c.repliedUpTo.Load())
}
