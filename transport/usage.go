package transport

import (
	"fmt"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

type metrics struct {
	requests, refusedConnections *prometheus.CounterVec
	brokenExchanges, linkFaults  *prometheus.CounterVec
	connections                  prometheus.Gauge
	resetPushes, cleaned         prometheus.Counter
	refusalLog                   rate.Sometimes
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	return &metrics{
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_requests_total", Help: "Requests from libp2p peers.",
		}, []string{"protocol", "status"}),
		refusedConnections: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_refused_connections_total", Help: "libp2p connections and streams turned away.",
		}, []string{"reason"}),
		brokenExchanges: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_broken_exchanges_total", Help: "Requests that began and never came whole, and replies that never left.",
		}, []string{"protocol", "reason"}),
		linkFaults: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_link_faults_total", Help: "Connections that the muxer gave up, and streams that it reset.",
		}, []string{"reason"}),
		connections: factory.NewGauge(prometheus.GaugeOpts{Name: "wakurouter_connections", Help: "Open libp2p connections."}),
		resetPushes: factory.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_reset_pushes_total", Help: "Pushes given up: turned down by the subscriber, also when sent again, or too long for it.",
		}),
		cleaned: factory.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_cleaned_messages_total", Help: "Lightpush messages that lost a part which some client could not decode.",
		}),
		refusalLog: rate.Sometimes{Interval: 10 * time.Second},
	}
}

// count accounts for a request, on a connection that may have gone.
func (s *Server) count(c *connection, protocol string, outcome error) {
	status := "200"
	if outcome != nil {
		status = strconv.Itoa(int(messages.AsFailure(outcome).Code))
	}
	s.metrics.requests.WithLabelValues(protocol, status).Inc()
	if c != nil {
		c.requests.Add(1)
		if outcome != nil {
			c.refused.Add(1)
		}
	}
}

func (s *Server) refuseConnection(reason string) {
	s.metrics.refusedConnections.WithLabelValues(reason).Inc()
	s.metrics.refusalLog.Do(func() { s.node.Logger.Warn("turning peers away", "reason", reason) })
}

// limiter goes by peer id, so that reconnecting does not refill a bucket.
func (s *Server) limiter(r Rate) *limit.Keyed {
	if s.config.NoRateLimit {
		return nil
	}
	return limit.NewKeyed(float64(r.Count)/r.Per.Seconds(), r.Count)
}

func (r Rates) check() error {
	for _, one := range []Rate{r.Filter, r.Lightpush, r.Store, r.Metadata, r.Relay, r.PeerExchange} {
		if one != (Rate{}) && (one.Count <= 0 || one.Per <= 0) {
			return fmt.Errorf("rate limit of %d per %v: both must be positive", one.Count, one.Per)
		}
	}
	return nil
}

func errTooFast(protocol string) error {
	return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "too many %s requests: slow down", protocol)
}
