package transport

import (
	"errors"
	"net"
	"net/netip"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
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

	// frame is the request, or what could be read of its beginning.
	frame []byte
	// readErr is the Failure of a frame that was too large or cut short.
	readErr error
	// outcome is how the request ended, for the metrics.
	outcome error
	// afterReply runs once the reply is sent.
	afterReply func()

	// boundedAddress is charged for what is held. It stays, though the peer is named meanwhile.
	boundedAddress netip.Addr
	received, held int64
	// nextStep is the value of received that earns the peer more time.
	nextStep int64
}

// answerer returns the reply, which is nil if the protocol has none. An error
// resets the stream.
type answerer func(*exchange) ([]byte, error)

func (s *Server) handle(id protocol.ID, f family, answer answerer) {
	s.protocols = append(s.protocols, id)
	s.host.SetStreamHandler(id, func(stream network.Stream) {
		growStack()
		x := &exchange{server: s, family: f, conn: s.connections.of(stream.Conn()), stream: stream, afterReply: func() {}}
		x.boundedAddress = s.boundedAddress(x.conn)
		defer x.releaseTransfer()
		if err := x.run(answer); err != nil {
			_ = stream.ResetWithError(resetCode(err)) // the stream is lost either way
		}
	})
}

func (x *exchange) run(answer answerer) error {
	if err := x.readRequest(); err != nil {
		if x.received > 0 { // js-waku opens streams that it never uses
			x.countBroken("request", err)
		}
		return err
	}
	if err := x.reply(answer); err != nil {
		return err
	}
	if x.readErr != nil {
		x.skipRequest()
	}
	return x.stream.Close()
}

func (x *exchange) reply(answer answerer) error {
	if !x.server.answering.TryRLock() {
		x.countBroken("request", messages.CloseShutdown)
		return messages.CloseShutdown
	}
	defer x.server.answering.RUnlock()
	x.conn.replying.Add(1)
	defer x.conn.replying.Add(-1)
	defer func() { x.afterReply() }()

	reply, err := answer(x)
	x.server.count(x.conn, x.family.name, errors.Join(x.outcome, err))
	if err != nil {
		return err
	}
	if reply == nil {
		return x.stream.CloseWrite()
	}
	if err = x.writeReply(reply); err != nil {
		x.countBroken("reply", err)
	}
	return err
}

// countBroken accounts for a request that never came whole, or a reply that never left.
func (x *exchange) countBroken(part string, err error) {
	reason := part + "_lost"
	if late, is := errors.AsType[net.Error](err); is && late.Timeout() || errors.Is(err, mux.ErrStalled) {
		reason = part + "_stalled"
	} else if errors.Is(err, messages.CloseShutdown) || x.server.closing.Load() {
		reason = "shutdown"
	}
	x.server.metrics.brokenExchanges.WithLabelValues(x.family.name, reason).Inc()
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
	case x.family.name != "metadata" && !x.server.connections.hasPlace(x.conn):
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

// echo returns a request's id for its reply, from what came of the frame if that
// could not be decoded. If there is none it gives nwaku's stand-in.
func (x *exchange) echo(id *string) *string {
	if x.outcome != nil {
		id = wire.RequestID(x.frame)
	}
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
