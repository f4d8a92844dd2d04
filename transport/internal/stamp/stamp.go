// Package stamp dates the messages that this process publishes.
//
// A stamp is a whole millisecond, because js-waku cuts times to that and would
// compute another hash from a finer one. Where that is too coarse, a call waits
// for the clock: no stamp is ahead of it.
package stamp

import (
	"context"
	"hash/maphash"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// content stands for messages that would share a hash if they shared a time.
type content struct {
	topic   string
	payload uint64
}

// queue is the calls in progress for one content.
type queue struct {
	calls  int
	latest time.Time
}

// The whole process shares these, since two clients in it may send the same.
var (
	seed   = maphash.MakeSeed()
	mu     sync.Mutex
	queues = map[content]queue{}
)

// Send calls send with the message or, if that has no timestamp, with a copy that has.
// Equal messages get different times, even in concurrent calls, so neither is taken
// for a repeat. Calls that follow one another get rising times, so history keeps their order.
func Send[Result any](ctx context.Context, message *messages.WakuMessage, send func(*messages.WakuMessage) (Result, error)) (none Result, _ error) {
	if message == nil || message.Timestamp != 0 {
		return send(message)
	}
	key := content{message.ContentTopic, maphash.Bytes(seed, message.Payload)}
	at := join(key)
	defer leave(key)
	if wait := time.Until(at); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return none, context.Cause(ctx)
		}
	}
	defer Outwait(at)
	message = proto.CloneOf(message)
	message.Timestamp = at.UnixNano()
	return send(message)
}

// Outwait returns once every new stamp is later than a time that has come. It
// waits at most a millisecond, even if the clock is set back.
func Outwait(at time.Time) {
	time.Sleep(min(time.Until(at.Truncate(time.Millisecond).Add(time.Millisecond)), time.Millisecond))
}

// join returns the first millisecond that is free for a content.
func join(key content) (at time.Time) {
	mu.Lock()
	defer mu.Unlock()
	q := queues[key]
	if at = time.Now().Truncate(time.Millisecond); !at.After(q.latest) {
		at = q.latest.Add(time.Millisecond)
	}
	queues[key] = queue{calls: q.calls + 1, latest: at}
	return at
}

func leave(key content) {
	mu.Lock()
	defer mu.Unlock()
	if q := queues[key]; q.calls > 1 {
		queues[key] = queue{calls: q.calls - 1, latest: q.latest}
	} else {
		delete(queues, key)
	}
}
