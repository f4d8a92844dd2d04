// Package observe turns what happens in the tree into metrics, log lines and events.
package observe

import (
	"log/slog"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// Observer is told what happens. Anyone may call it, and it never blocks.
type Observer struct {
	log    *slog.Logger
	events *events
	// These keep a fault that repeats from flooding the log. Metrics count every one.
	cutOffLog, queryLog, gapLog, replayLog rate.Sometimes

	messages, drops, sessions, cutOffs, restarts, ended     *prometheus.CounterVec
	pushes, stored, trimmed, queries, replayed, unconfirmed prometheus.Counter
	replayFailures                                          prometheus.Counter
	pushLatency, queryLatency                               prometheus.Histogram
}

// New returns an observer. The registerer and the hook for events may be nil.
func New(log *slog.Logger, registerer prometheus.Registerer, hook func(*messages.Event)) *Observer {
	metrics := promauto.With(registerer)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return metrics.NewCounterVec(prometheus.CounterOpts{Name: "wakurouter_" + name, Help: help}, labels)
	}
	latency := func(name, help string) prometheus.Histogram {
		buckets := prometheus.ExponentialBuckets(100e-6, 2, 19)
		return metrics.NewHistogram(prometheus.HistogramOpts{Name: "wakurouter_" + name, Help: help, Buckets: buckets})
	}
	o := &Observer{
		log:       log,
		cutOffLog: rate.Sometimes{First: 10, Interval: time.Second},
		replayLog: rate.Sometimes{Interval: 10 * time.Second},
		gapLog:    rate.Sometimes{Interval: 10 * time.Second},
		queryLog:  rate.Sometimes{Interval: 10 * time.Second},

		messages:       counter("messages_total", "Messages accepted, repeats aside.", "origin"),
		drops:          counter("dropped_total", "What was refused, dropped or left out of history.", "what", "reason"),
		sessions:       counter("session_events_total", "Changes in the state of sessions.", "event"),
		cutOffs:        counter("cut_off_total", "Subscribers whose link the node closed.", "reason"),
		restarts:       counter("actor_restarts_total", "Actor crashes.", "kind"),
		ended:          counter("subscribers_ended_total", "Subscribers whose subscriptions ended.", "reason"),
		replayed:       counter("replayed_total", "Pushes read back from history, for subscribers that were away or behind.").WithLabelValues(),
		replayFailures: counter("replay_failures_total", "Reads of history for subscribers that failed.").WithLabelValues(),
		unconfirmed:    counter("unconfirmed_pushes_total", "Pushes that were written to a link that never confirmed them, and so are owed again.").WithLabelValues(),
		pushes:         counter("pushes_total", "Pushes written to subscribers.").WithLabelValues(),
		stored:         counter("stored_total", "Messages added to history.").WithLabelValues(),
		trimmed:        counter("trimmed_total", "Messages that retention removed.").WithLabelValues(),
		queries:        counter("queries_total", "History queries that the store answered.").WithLabelValues(),

		pushLatency:  latency("push_latency_seconds", "Time from the fan-out until a push is written."),
		queryLatency: latency("query_latency_seconds", "Time to read a page of history."),
	}
	o.events = startEvents(hook, log, func(reason string) { o.drops.WithLabelValues("event", reason).Inc() })
	return o
}

// Close ends the events, and calls then once the hook has had those that wait.
func (o *Observer) Close(then func()) { o.events.close(then) }

// label turns an enum's name into a label: CODE_TOO_LARGE becomes too_large.
func label(name, prefix string) string { return strings.ToLower(strings.TrimPrefix(name, prefix)) }

// Accepted counts a message that has passed its fan-out.
func (o *Observer) Accepted(routed *pb.Routed) {
	if routed.Repeat {
		o.drops.WithLabelValues("publish", "repeat").Inc()
		return
	}
	o.messages.WithLabelValues(label(routed.Origin.String(), "ORIGIN_")).Inc()
	if routed.NotStored != "" && routed.NotStored != "store_off" {
		o.NotStored(routed.NotStored, 1)
	}
}

// Refused counts a request's error, if it has one.
func (o *Observer) Refused(what string, err error) {
	if err != nil {
		o.drops.WithLabelValues(what, label(messages.AsFailure(err).Code.String(), "CODE_")).Inc()
	}
}

// Pushed counts a push that was written, so long after its fan-out.
func (o *Observer) Pushed(waited time.Duration) {
	o.pushes.Inc()
	o.pushLatency.Observe(waited.Seconds())
}

// Replayed counts pushes that were read back from history.
func (o *Observer) Replayed(pushes int) { o.replayed.Add(float64(pushes)) }

// Unconfirmed counts pushes that were written and are owed again.
func (o *Observer) Unconfirmed(pushes int) { o.unconfirmed.Add(float64(pushes)) }

// Ended reports that a peer has lost its subscriptions, or given them up.
func (o *Observer) Ended(peer, reason string) {
	o.ended.WithLabelValues(reason).Inc()
	o.Session(messages.Event_KIND_SESSION_ENDED, peer, reason)
	if reason == string(messages.CloseHistoryGap) {
		o.gapLog.Do(func() {
			o.log.Warn("history lacks messages that a subscriber was owed, so its subscriptions end", "peer", peer)
		})
	}
}

// Dropped reports pushes that will never be sent, if there are any.
func (o *Observer) Dropped(peer, reason string, pushes int) {
	if pushes > 0 {
		o.drops.WithLabelValues("push", reason).Add(float64(pushes))
		o.events.emit(&messages.Event{Kind: messages.Event_KIND_PUSHES_DROPPED, Peer: peer, Reason: reason, Count: int64(pushes)})
	}
}

// Session reports a change in the state of a peer's session.
func (o *Observer) Session(change messages.Event_Kind, peer, reason string) {
	o.sessions.WithLabelValues(label(change.String(), "KIND_SESSION_")).Inc()
	o.events.emit(&messages.Event{Kind: change, Peer: peer, Reason: reason})
}

// CutOff reports a link that the node closes.
func (o *Observer) CutOff(peer string, reason messages.CloseReason) {
	o.cutOffs.WithLabelValues(string(reason)).Inc()
	o.cutOffLog.Do(func() { o.log.Info("cut off a subscriber", "peer", peer, "reason", string(reason)) })
}

// Stored counts messages added to history.
func (o *Observer) Stored(count int) { o.stored.Add(float64(count)) }

// NotStored counts messages left out of history.
func (o *Observer) NotStored(reason string, count int) {
	o.drops.WithLabelValues("store", reason).Add(float64(count))
}

// Trimmed counts messages that retention removed.
func (o *Observer) Trimmed(count int64) { o.trimmed.Add(float64(count)) }

// Queried counts a query that the store answered.
func (o *Observer) Queried(took time.Duration) {
	o.queries.Inc()
	o.queryLatency.Observe(took.Seconds())
}

// QueryFailed logs the store's own words, which peers are not told.
func (o *Observer) QueryFailed(err error) {
	o.queryLog.Do(func() { o.log.Error("the store failed a query", "error", err) })
}

// ReplayFailed reports a read for subscribers that failed, and will be tried again.
func (o *Observer) ReplayFailed(err error) {
	o.replayFailures.Inc()
	o.replayLog.Do(func() { o.log.Error("cannot read what subscribers have missed, and will keep trying", "error", err) })
}

// Crashed reports an actor's panic.
func (o *Observer) Crashed(kind, cause string, stack []byte) {
	o.restarts.WithLabelValues(kind).Inc()
	o.log.Error("an actor crashed", "actor", kind, "cause", cause, "stack", string(stack))
	o.events.emit(&messages.Event{Kind: messages.Event_KIND_ACTOR_RESTARTED, Actor: kind, Reason: cause})
}
