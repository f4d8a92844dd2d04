package transport

import (
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
)

// Validation applies the validators of a Config, for the relay and for all that the node would
// put on it. It is for package supervisor.
type Validation struct {
	set     *validate.Set
	isEmpty bool
}

// NewValidation is for package supervisor. Metrics may be nil.
func NewValidation(config Config, cluster messages.Cluster, logger *slog.Logger, metrics prometheus.Registerer) (*Validation, error) {
	keys, err := shardKeys(config.ProtectedShards, cluster, logger)
	if err != nil {
		return nil, err
	}
	validators := config.Validators
	if len(keys) > 0 { // it comes first, since a later one may record what it accepts
		validators = slices.Concat([]messages.Validator{validate.Signed(keys)}, validators)
	}
	set, err := validate.New(validate.Config{Cluster: cluster, Validators: validators, Logger: logger, Metrics: metrics})
	if err != nil {
		return nil, err
	}
	return &Validation{set: set, isEmpty: len(validators) == 0}, nil
}

// Judge calls done once, with nil if the node may take the message. It does not block, and keeps
// the order of one peer's messages. Those that do not start here pass: the relay judges its own.
func (v *Validation) Judge(request *messages.Publish, done func(error)) {
	if origin := request.GetOrigin(); v.isEmpty || origin != messages.Origin_ORIGIN_LOCAL && origin != messages.Origin_ORIGIN_LIGHTPUSH {
		done(nil)
		return
	}
	v.set.Publish(request, done)
}

// Close refuses what still waits, and returns once no costly check is running.
func (v *Validation) Close() error {
	v.set.Close()
	return nil
}
