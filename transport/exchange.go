package transport

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// idleTimeout is long because js-waku opens its streams ahead of need.
	idleTimeout = 5 * time.Minute
	// transferTimeout bounds the rest of a request once it has begun, and the reply.
	transferTimeout = 30 * time.Second
	// The bytes of requests being read and pages being written are bounded for
	// each connection and in total. Small ones are exempt, so that they always get through.
	maxConnectionTransfer = 32 << 20
	maxTotalTransfer      = 256 << 20
	exemptTransfer        = 4 << 10
	// Part of the total is kept for connections that hold little, so that a few
	// greedy ones cannot keep every large message out.
	modestTransfer, keptTransfer = 256 << 10, 64 << 20
	// A refused request is read to its end, within reason: its sender may not
	// look for the reply until it has written it all.
	maxSkipped, skipTimeout = 2 << 20, 2 * time.Second
	// closeTimeout is how long Close waits for replies, and again for pushes to be read.
	closeTimeout = 2 * time.Second
)

// family is what the generations of one protocol share.
type family struct {
	name     string
	limiter  *limit.Keyed
	maxFrame int
}

// exchange is one request and its reply, on a stream of their own.
type exchange struct {
	server *Server
	family family
	conn   *connection
	stream network.Stream

	frame []byte
	// readErr is the Failure of a frame that was too large or cut short.
	readErr error
	// outcome is how the request ended, for the metrics.
	outcome error
	// afterReply runs once the reply is sent.
	afterReply func()

	received, held int64
}

// answerer returns the reply, which is nil if the protocol has none. An error
// resets the stream.
type answerer func(*exchange) ([]byte, error)

func (s *Server) handle(id protocol.ID, f family, answer answerer) {
	s.protocols = append(s.protocols, id)
	s.host.SetStreamHandler(id, func(stream network.Stream) {
		x := &exchange{server: s, family: f, conn: s.connections.of(stream.Conn()), stream: stream, afterReply: func() {}}
		defer x.releaseTransfer()
		if err := x.run(answer); err != nil {
			_ = stream.ResetWithError(resetCode(err)) // the stream is lost either way
		}
	})
}

func (x *exchange) run(answer answerer) error {
	if err := x.readRequest(); err != nil {
		return err
	}
	if err := x.reply(answer); err != nil {
		return err
	}
	if x.readErr != nil {
		_ = x.stream.SetReadDeadline(time.Now().Add(skipTimeout))
		_, _ = io.CopyN(io.Discard, x.stream, maxSkipped)
	}
	return x.stream.Close()
}

func (x *exchange) readRequest() (err error) {
	if x.server.config.Host != nil { // it will not close the connection for us
		defer context.AfterFunc(x.conn.ctx, func() { _ = x.stream.Reset() })()
	}
	_ = x.stream.SetReadDeadline(time.Now().Add(idleTimeout))
	x.frame, err = wire.ReadFrame(x, x.family.maxFrame)
	if _, isFailure := errors.AsType[*messages.Failure](err); isFailure {
		x.readErr, err = err, nil
	}
	return err
}

func (x *exchange) reply(answer answerer) error {
	if !x.server.answering.TryRLock() {
		return messages.CloseShutdown
	}
	defer x.server.answering.RUnlock()
	defer func() { x.afterReply() }()

	reply, err := answer(x)
	x.server.count(x.conn, x.family.name, errors.Join(x.outcome, err))
	if err != nil {
		return err
	}
	_ = x.stream.SetWriteDeadline(time.Now().Add(transferTimeout))
	if reply != nil {
		x.conn.bytesOut.Add(uint64(len(reply)))
		if _, err := x.stream.Write(wire.Frame(reply)); err != nil {
			return err
		}
	}
	return x.stream.CloseWrite() // js-waku reads until the end
}

// Read reads the request, and accounts for it as it arrives.
func (x *exchange) Read(buffer []byte) (int, error) {
	n, err := x.stream.Read(buffer)
	if x.received == 0 && n > 0 {
		_ = x.stream.SetReadDeadline(time.Now().Add(transferTimeout))
	}
	x.conn.bytesIn.Add(uint64(n))
	if x.received += int64(n); x.received > exemptTransfer {
		if err := x.holdTransfer(int64(n)); err != nil {
			return 0, err
		}
	}
	return n, err
}

func (x *exchange) holdTransfer(size int64) error {
	if !x.conn.inTransfer.Take(size, maxConnectionTransfer) {
		return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "too many bytes are in transfer on this connection")
	}
	total := int64(maxTotalTransfer)
	if x.conn.inTransfer.Held() > modestTransfer {
		total -= keptTransfer
	}
	if !x.server.inTransfer.Take(size, total) {
		x.conn.inTransfer.Release(size)
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is busy: too many bytes are in transfer")
	}
	x.held += size
	return nil
}

func (x *exchange) releaseTransfer() {
	x.conn.inTransfer.Release(x.held)
	x.server.inTransfer.Release(x.held)
}

// admit decodes the request and applies the peer's rate limit. It decodes
// first, so that a refusal can carry the request's id.
func (x *exchange) admit(request proto.Message) error {
	err := x.readErr
	if err == nil {
		err = wire.Decode(x.frame, request)
	}
	if refusal := x.allow(); err == nil {
		return refusal
	}
	return err
}

func (x *exchange) allow() error {
	switch {
	case x.conn.onSufferance.Load() && x.family.name != "metadata":
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is full: it takes %d connections", x.server.config.MaxConnections)
	case !x.family.limiter.Allow(string(x.conn.RemotePeer())):
		return errTooFast(x.family.name)
	}
	return nil
}

func (x *exchange) peer() string { return x.conn.link.Peer() }

// status is the outcome as an HTTP-like code and its description.
func (x *exchange) status() (uint32, string) {
	if failure := messages.AsFailure(x.outcome); failure != nil {
		return uint32(failure.Code), failure.Reason
	}
	return 200, "OK"
}

// echo returns a request's id for its reply. If none could be read it gives
// nwaku's stand-in, with which clients report the status and not a mismatch.
func (x *exchange) echo(id *string) *string {
	switch {
	case id != nil:
		return id
	case x.outcome != nil:
		return new("N/A")
	}
	return new("")
}

func resetCode(err error) network.StreamErrorCode {
	if errors.Is(err, messages.CloseShutdown) {
		return network.StreamShutdown
	}
	failure, isFailure := errors.AsType[*messages.Failure](err)
	switch {
	case !isFailure:
		return network.StreamGarbageCollected
	case failure.Code == messages.Code_CODE_TOO_MANY_REQUESTS:
		return network.StreamRateLimited
	case failure.Code >= messages.Code_CODE_INTERNAL:
		return network.StreamResourceLimitExceeded
	}
	return network.StreamProtocolViolation
}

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
