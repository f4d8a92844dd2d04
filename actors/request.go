package actors

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// answer takes the reply to a request, or its Failure. It must not block.
type answer func(reply proto.Message, err error)

func ignore(proto.Message, error) {}

// admit starts work from outside the tree, which a drain waits for. The work
// gets the lifetime of the actors that it will find.
func (t *Tree) admit(done answer, work func(lifetime context.Context, done answer)) {
	t.requests.Add(1)
	finish := func(reply proto.Message, err error) {
		defer t.requests.Add(-1)
		done(reply, err)
	}
	if t.draining.Load() || t.failed.Err() != nil {
		finish(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is shutting down"))
		return
	}
	work(*t.ready.Load(), finish)
}

// request is post, with a Failure if no reply comes in time.
func (t *Tree) request(ctx context.Context, to *actor.PID, message proto.Message, done answer) {
	ctx, forget := context.WithCancel(ctx)
	t.post(ctx, to, message, inTime(func(reply proto.Message, err error) {
		forget()
		done(reply, err)
	}))
}

// inTime passes an answer on to done, unless the timeout has come first.
func inTime(done answer) answer {
	timeout := time.AfterFunc(requestTimeout, func() {
		done(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node did not answer within %v", requestTimeout))
	})
	return func(reply proto.Message, err error) {
		if timeout.Stop() {
			done(reply, err)
		}
	}
}

// post sends a message and calls done exactly once: with the reply, or with a
// Failure when ctx ends. protoactor's own futures race with their timeouts, and
// need a goroutine to wait on them.
func (t *Tree) post(ctx context.Context, to *actor.PID, message proto.Message, done answer) {
	reply := &replyProcess{registry: t.system.ProcessRegistry, done: done}
	reply.pid, _ = reply.registry.Add(reply, "reply"+reply.registry.NextId())
	reply.stopWaiting = context.AfterFunc(ctx, func() {
		reply.finish(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node stopped or restarted before it answered"))
	})
	if ctx.Err() == nil {
		t.system.Root.RequestWithCustomSender(to, message, reply.pid)
	}
}

// await runs a request and blocks for its answer.
func await(ctx context.Context, run func(done answer)) (proto.Message, error) {
	type outcome struct {
		reply proto.Message
		err   error
	}
	done := make(chan outcome, 1)
	run(func(reply proto.Message, err error) { done <- outcome{reply, err} })
	select {
	case o := <-done:
		return o.reply, o.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// respond answers a sender, if there is one, with the error or else the reply.
func (t *Tree) respond(sender *actor.PID, reply proto.Message, err error) {
	if err != nil {
		reply = messages.AsFailure(err)
	}
	if sender != nil {
		t.send(sender, reply)
	}
}

// replyProcess is the address at which one request's reply arrives.
type replyProcess struct {
	registry    *actor.ProcessRegistryValue
	pid         *actor.PID
	done        answer
	stopWaiting func() bool
	finished    atomic.Bool
}

func (r *replyProcess) SendUserMessage(_ *actor.PID, message any) {
	r.stopWaiting()
	switch reply := actor.UnwrapEnvelopeMessage(message).(type) {
	case *messages.Failure:
		r.finish(nil, reply)
	case *actor.DeadLetterResponse:
		r.finish(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the actor for this request has stopped"))
	case proto.Message:
		r.finish(reply, nil)
	}
}

func (*replyProcess) SendSystemMessage(*actor.PID, any) {}

func (*replyProcess) Stop(*actor.PID) {}

func (r *replyProcess) finish(reply proto.Message, err error) {
	if r.finished.CompareAndSwap(false, true) {
		r.registry.Remove(r.pid)
		r.done(reply, err)
	}
}
