package actors

import (
	"context"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/fair"
	"github.com/wakurouter/wakurouter/actors/internal/holes"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// entrance is the one way into the tree, for the network and for the embedding program's
// actors. It bounds and counts what is in progress. No call blocks.
type entrance struct {
	messenger *supervise.Messenger
	observer  *observe.Observer
	links     *peers.Links
	clock     *routing.Clock
	holes     *holes.Record
	intake    *fair.Intake
	judge     func(*messages.Publish, func(error))
	// running is done once the tree has stopped or failed.
	running context.Context

	doors    atomic.Pointer[doors]
	requests atomic.Int64
	closed   atomic.Bool
}

// open sends requests to the children of a root that has just started.
func (e *entrance) open(d *doors) { e.doors.Store(d) }

// close refuses further requests.
func (e *entrance) close() { e.closed.Store(true) }

func (e *entrance) isClosed() bool { return e.closed.Load() }

func (e *entrance) isIdle() bool { return e.requests.Load() == 0 }

// admit starts work that a drain waits for. A failure is counted under what, unless that is empty.
func (e *entrance) admit(what string, done supervise.Answer, work func(*doors, supervise.Answer)) {
	e.requests.Add(1)
	finish := func(reply proto.Message, err error) {
		defer e.requests.Add(-1)
		if what != "" {
			e.observer.Refused(what, err)
		}
		done(reply, err)
	}
	if e.isClosed() || e.running.Err() != nil {
		finish(nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is shutting down"))
		return
	}
	work(e.doors.Load(), finish)
}

// publish has a message judged first, so that a flood of bad ones takes no room from others.
func (e *entrance) publish(request *messages.Publish, done supervise.Answer) {
	e.admit("publish", done, func(_ *doors, done supervise.Answer) {
		if e.judge == nil {
			e.route(request, done)
			return
		}
		e.judge(request, func(err error) {
			if err != nil {
				done(nil, err)
			} else {
				e.route(request, done)
			}
		})
	})
}

// route counts a message until the tree is done with it, and not only until
// its publisher's time is up: otherwise a slow actor's mailbox would grow for ever.
func (e *entrance) route(request *messages.Publish, done supervise.Answer) {
	pass, err := e.intake.Admit(request, pb.Weight(request))
	if err != nil {
		done(nil, err)
		return
	}
	d, settle := e.doors.Load(), e.clock.Begin()
	finished := func(_ proto.Message, err error) {
		pass.Finished(err)
		if messages.AsFailure(err).GetCode() >= messages.Code_CODE_INTERNAL { // it may have been pushed, and not stored
			e.holes.Lost(request.GetMessage().GetContentTopic(), e.clock.Now())
		}
		settle()
	}
	e.messenger.Follow(d.lifetime, d.router, request, finished, func(reply proto.Message, err error) {
		pass.Answered()
		done(reply, err)
	})
}

func (e *entrance) query(query *messages.Query, done supervise.Answer) {
	e.admit("query", done, func(d *doors, done supervise.Answer) { e.messenger.Request(d.lifetime, d.archive, query, done) })
}

func (e *entrance) askSession(link messages.Link, request *pb.PeerRequest, done supervise.Answer) {
	what := ""
	if request.GetSubscribe() != nil {
		what = "subscribe"
	}
	request.Peer, request.Link = link.Peer(), e.links.Lend(link)
	e.admit(what, func(reply proto.Message, err error) {
		e.links.TakeBack(request.Link)
		done(reply, err)
	}, func(d *doors, done supervise.Answer) { e.messenger.Request(d.lifetime, d.sessions, request, done) })
}
