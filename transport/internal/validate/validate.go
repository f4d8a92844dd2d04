// Package validate applies a node's validators: their cheap checks at once, and their costly
// ones on a pool that takes its senders in turn.
package validate

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// MaxHold is how long a message waits for a validator that expects to know better soon.
const MaxHold = 4 * time.Second

// Config is what a Set is made of. Metrics may be nil.
type Config struct {
	Cluster    messages.Cluster
	Validators []messages.Validator
	Logger     *slog.Logger
	Metrics    prometheus.Registerer
}

// Set is a node's validators, and the pool that they share.
type Set struct {
	config   Config
	byTopic  map[string][]messages.Validator
	pool     *pool
	refused  *prometheus.CounterVec
	crashLog rate.Sometimes
}

// New fails if a validator has no name, or covers a topic that is not served.
func New(config Config) (*Set, error) {
	s := &Set{config: config, byTopic: map[string][]messages.Validator{}, crashLog: rate.Sometimes{Interval: time.Minute}}
	served := config.Cluster.Topics()
	for _, v := range config.Validators {
		if v.Name == "" || v.MaxAge < 0 {
			return nil, fmt.Errorf("validator %q needs a name, and a MaxAge that is not negative", v.Name)
		}
		for _, topic := range v.PubsubTopics {
			if !slices.Contains(served, topic) {
				return nil, fmt.Errorf("validator %s covers pubsub topic %q, which the node does not serve", v.Name, topic)
			}
		}
		for _, topic := range served {
			if len(v.PubsubTopics) == 0 || slices.Contains(v.PubsubTopics, topic) {
				s.byTopic[topic] = append(s.byTopic[topic], v)
			}
		}
	}
	s.pool = newPool(max(runtime.GOMAXPROCS(0)/2, 1), maxWaiting, maxWaitingBytes)
	factory := promauto.With(config.Metrics)
	s.refused = factory.NewCounterVec(prometheus.CounterOpts{
		Name: "wakurouter_validator_refused_total", Help: "Messages that a validator did not accept, from relay peers and publishers.",
	}, []string{"validator", "reason"})
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "wakurouter_validator_waiting", Help: "Messages that wait for a validator's costly check.",
	}, func() float64 { return float64(s.pool.waiting()) })
	return s, nil
}

// Close turns away what still waits, and returns once no validator is running on the pool.
func (s *Set) Close() { s.pool.close() }

// Covers reports whether any validator applies to a topic.
func (s *Set) Covers(topic string) bool { return len(s.byTopic[topic]) > 0 }

// IsCostly reports whether a topic's messages need Prove.
func (s *Set) IsCostly(topic string) bool {
	return slices.ContainsFunc(s.byTopic[topic], func(v messages.Validator) bool { return v.Prove != nil })
}

// Expiry is when a message must no longer be forwarded. It is zero if there is no such time.
func (s *Set) Expiry(topic string, m *messages.WakuMessage) (expiry time.Time) {
	for _, v := range s.byTopic[topic] {
		if at := time.Unix(0, m.GetTimestamp()).Add(v.MaxAge); v.MaxAge > 0 && (expiry.IsZero() || at.Before(expiry)) {
			expiry = at
		}
	}
	return expiry
}

// Candidate returns a message as the validators see it. It has an ID only on a topic that they cover.
func (s *Set) Candidate(topic string, m *messages.WakuMessage) (messages.Candidate, error) {
	c := messages.Candidate{PubsubTopic: topic, Message: m}
	if !s.Covers(topic) {
		return c, nil
	}
	data, err := proto.Marshal(m)
	if err != nil {
		return c, messages.Failf(messages.Code_CODE_INVALID_MESSAGE, "the message cannot be encoded: %v", err)
	}
	c.ID = sha256.Sum256(data)
	return c, nil
}

// Check runs the cheap checks.
func (s *Set) Check(c messages.Candidate) messages.Verdict {
	for _, v := range s.byTopic[c.PubsubTopic] {
		if verdict := s.apply(v.Name, v.Check, c); verdict.Outcome != messages.Accept {
			return verdict
		}
	}
	return messages.Verdict{}
}

// Prove runs the costly checks, and is for the work of a Job. It repeats the cheap ones first,
// since the message may have waited.
func (s *Set) Prove(c messages.Candidate) messages.Verdict {
	verdict := s.Check(c)
	for _, v := range s.byTopic[c.PubsubTopic] {
		if verdict.Outcome == messages.Accept {
			verdict = s.apply(v.Name, v.Prove, c)
		}
	}
	return verdict
}

// Submit queues a job on the pool.
func (s *Set) Submit(job Job) { s.pool.submit(job) }

func (s *Set) apply(name string, check func(messages.Candidate) messages.Verdict, c messages.Candidate) (verdict messages.Verdict) {
	if check == nil {
		return verdict
	}
	defer func() {
		if crash := recover(); crash != nil {
			verdict = messages.Verdict{Outcome: messages.Undecided, Reason: "crashed"}
			s.crashLog.Do(func() {
				s.config.Logger.Error("a validator crashed", "validator", name, "panic", fmt.Sprint(crash), "stack", string(debug.Stack()))
			})
		}
		if verdict.Outcome != messages.Accept {
			verdict.Reason = cmp.Or(verdict.Reason, "unspecified")
			verdict.Text = cmp.Or(verdict.Text, fmt.Sprintf("%s validation failed: %s", name, verdict.Reason))
			s.refused.WithLabelValues(name, verdict.Reason).Inc()
		}
	}()
	return check(c)
}
