package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// maxReplyFrame bounds every reply but a page of history.
const maxReplyFrame = 64 << 10

var errAnswerTooLarge = errors.New("the answer is too large")

// withStream runs talk on a new stream, which is reset when the request stops
// moving, ctx is done or the connection ends.
func (c *Conn) withStream(ctx context.Context, protocolID protocol.ID, talk func(network.MuxedStream) error) error {
	if err := c.Err(); err != nil {
		return err
	}
	var moved atomic.Uint64
	ctx, cancel := limit.WhileMoving(ctx, c.config.timeout(), timeoutError(c.config.timeout()), c.session.progressOf(&moved))
	defer cancel()

	stream, err := c.session.open(ctx, protocolID)
	if err == nil {
		stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
		err = talk(meteredStream{stream, &moved, &c.session.bulk})
		stop()
		if err == nil {
			_ = stream.Close()
			return nil
		}
		_ = stream.Reset()
	}
	if closed, is := errors.AsType[*network.ConnError](err); is && closed.Remote {
		c.drop(whyLost(err)) // now, so that the request too says why
	}
	switch {
	case c.Err() != nil:
		return c.Err()
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return err
}

// Exchange sends one frame on a new stream, and returns the frame that answers it.
// It serves the node's own packages, and programs have no need of it.
func (c *Conn) Exchange(ctx context.Context, protocolID protocol.ID, request []byte, maxReply int) ([]byte, error) {
	return c.exchange(ctx, protocolID, request, maxReply)
}

// exchange sends one frame and returns the frame that answers it.
func (c *Conn) exchange(ctx context.Context, protocolID protocol.ID, request []byte, maxReply int) (reply []byte, err error) {
	err = c.withStream(ctx, protocolID, func(stream network.MuxedStream) error {
		finish := send(stream, wire.Frame(request))
		frame, readErr := wire.ReadFrame(stream, maxReply)
		switch writeErr := finish(); {
		case readErr == nil:
			reply = frame
			return nil
		case isConnectionLost(readErr):
			return readErr
		case hasCode(readErr, messages.Code_CODE_TOO_LARGE):
			return fmt.Errorf("%w: %w", errAnswerTooLarge, badReply(protocolID, readErr))
		case writeErr != nil:
			return fmt.Errorf("sending on %s: %w", protocolID, writeErr)
		case errors.Is(readErr, io.EOF):
			return fmt.Errorf("the node closed %s without an answer", protocolID)
		}
		return badReply(protocolID, readErr)
	})
	return reply, err
}

func isConnectionLost(err error) bool {
	_, is := errors.AsType[*network.ConnError](err)
	return is
}

// send writes all but the start of a frame in the background, since a node may refuse
// it, and say why, long before a slow link has carried it. finish ends the writing.
func send(stream network.MuxedStream, frame []byte) (finish func() error) {
	start, err := stream.Write(frame[:min(len(frame), limit.Step)])
	if err != nil || start == len(frame) {
		return func() error { return err }
	}
	written := make(chan error, 1)
	var unwanted atomic.Bool
	go func() {
		_, err := stream.Write(frame[start:])
		if unwanted.Load() {
			err = nil
		}
		written <- err
	}()
	return func() error {
		unwanted.Store(true)
		if len(written) == 0 {
			_ = stream.Reset()
		}
		return <-written
	}
}

func (c *Conn) call(ctx context.Context, protocolID protocol.ID, request, reply proto.Message) error {
	body, err := proto.Marshal(request)
	if err != nil {
		return err
	}
	frame, err := c.exchange(ctx, protocolID, body, maxReplyFrame)
	if err != nil {
		return err
	}
	if err := wire.Decode(frame, reply); err != nil {
		return badReply(protocolID, err)
	}
	return nil
}

// badReply keeps only the text of err. A Failure from the framing would read as
// the node's refusal, and blame the request.
func badReply(protocolID protocol.ID, err error) error {
	return fmt.Errorf("reading the answer on %s: %s", protocolID, err.Error())
}

// statusError returns nil for a 2xx code, and otherwise the node's refusal.
func statusError(code uint32, description string) error {
	if code/100 == 2 {
		return nil
	}
	return messages.Failf(messages.Code(code), "the node answered %d: %.300q", code, description)
}

func hasCode(err error, code messages.Code) bool {
	failure, ok := errors.AsType[*messages.Failure](err)
	return ok && failure.GetCode() == code
}

func newRequestID() *string { return new(rand.Text()) }

type unsupportedError protocol.ID

func (e unsupportedError) Error() string { return "the node does not speak " + string(e) }
func (unsupportedError) Unwrap() error   { return errors.ErrUnsupported }

type timeoutError time.Duration

func (e timeoutError) Error() string { return fmt.Sprintf("no answer within %v", time.Duration(e)) }
func (timeoutError) Unwrap() error   { return context.DeadlineExceeded }

func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, timeoutError(timeout))
}
