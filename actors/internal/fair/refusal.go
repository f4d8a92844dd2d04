package fair

import (
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
)

// soon is when a sender that has too much in progress may try again.
const soon = time.Second

func refusal(wait time.Duration, format string, args ...any) *messages.Failure {
	failure := messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "%s: try again in %v", fmt.Sprintf(format, args...), wait)
	failure.RetryAfterSeconds = uint32(wait / time.Second)
	return failure
}

// refusals returns the counter for one kind of share. The registerer may be nil.
func refusals(registerer prometheus.Registerer, share string) prometheus.Counter {
	return promauto.With(registerer).NewCounter(prometheus.CounterOpts{
		Name: "wakurouter_over_share_total", Help: "Requests refused because their sender has had its share.",
		ConstLabels: prometheus.Labels{"of": share},
	})
}
