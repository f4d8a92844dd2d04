// Package serve is the commands `serve`, `config`, `id` and `health`: an operator's settings,
// and the process that runs a node by them.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/alecthomas/kong"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/mail"
	"github.com/wakurouter/wakurouter/transport/rln"
)

// Command is `wakurouter serve`.
type Command struct {
	Settings
}

// Run serves until ctx ends, and then drains. It fails if the node cannot start,
// or stops by itself.
func (c *Command) Run(ctx context.Context, parse *kong.Context, env environ, hangups Hangups) error {
	level := new(slog.LevelVar)
	level.Set(slog.Level(c.Node.LogLevel))
	log := c.Node.startLoggingAt(os.Stderr, level)
	plan, err := c.plan(log)
	if err != nil {
		return err
	}
	p := &process{settings: &c.Settings, plan: plan, log: log, metrics: processMetrics()}
	p.reloading.hangups, p.reloading.level = hangups, level
	p.reloading.reread = func() (*Settings, error) { return Load(parse.Args[1:], env) }
	return p.run(ctx, os.Stdout)
}

// process is a node and the servers around it.
type process struct {
	settings *Settings
	plan     plan
	log      *slog.Logger
	metrics  *prometheus.Registry

	node    *supervisor.Node
	mail    *mail.Server
	rln     *rln.Checker
	http    *httpapi.Server
	httpURL string

	reloading reloading
	// stops undo the start, last first.
	stops []func(context.Context) error
}

func (p *process) run(ctx context.Context, stdout io.Writer) error {
	err := p.start(ctx, stdout)
	if err == nil {
		err = p.await(ctx)
		notifySystemd("STOPPING=1", p.log)
	} else if ctx.Err() != nil {
		err = nil // asked to stop while starting
	}
	return errors.Join(err, p.stop(ctx))
}

// await returns when it is time to stop.
func (p *process) await(ctx context.Context) error {
	p.node.Watch(p.reloading.warnings)
	for {
		select {
		case <-p.reloading.hangups:
			p.reload()
		case <-ctx.Done():
			p.log.Info("stopping: signal again to stop at once")
			return nil
		case <-p.node.Done():
			return fmt.Errorf("the node could not recover: %w", p.node.Err())
		}
	}
}

func (p *process) start(ctx context.Context, stdout io.Writer) error {
	for _, step := range []func() error{
		p.prepareReloads,
		p.startHTTP,
		func() error { return p.openPostgres(ctx) },
		p.plugRLN,
		func() error { return p.startNode(ctx) },
		p.followRLN,
		p.keepCertificate,
		p.startMail,
		p.watchProxies,
		func() error { return p.declareReady(stdout) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (p *process) onStop(stop func(context.Context) error) { p.stops = append(p.stops, stop) }

// supervise runs long work under the node's tree, and ends it before the node stops.
func (p *process) supervise(kind string, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var working sync.WaitGroup
	working.Go(func() { p.node.Supervise(ctx, kind, work) })
	p.onStop(func(context.Context) error {
		cancel()
		working.Wait()
		return nil
	})
}

func (p *process) stop(ctx context.Context) error {
	timeout := p.settings.Node.ShutdownTimeout
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout.value.Std())
	defer cancel()
	stopped := make(chan error, 1)
	go func() {
		var err error
		for _, stop := range slices.Backward(p.stops) {
			err = errors.Join(err, stop(ctx))
		}
		stopped <- err
	}()
	select {
	case err := <-stopped:
		return err
	case <-ctx.Done():
		return fmt.Errorf("gave up on a clean stop after shutdown-timeout (%s): every acknowledged message is on disk", timeout)
	}
}

func (p *process) openPostgres(ctx context.Context) error {
	history := p.settings.Store
	if !history.inPostgres() {
		return nil
	}
	options := history.postgresOptions()
	options.Logger = p.log
	backend, err := postgres.Open(ctx, string(history.Store), options)
	if err == nil {
		p.plan.node.Store = backend
		p.onStop(func(context.Context) error { return backend.Close() })
	}
	return err
}

func (p *process) startNode(ctx context.Context) (err error) {
	p.plan.node.Registerer = p.metrics
	if p.node, err = supervisor.Start(ctx, p.plan.node); err != nil {
		return err
	}
	p.onStop(p.node.Shutdown)
	if secure := p.plan.node.Network.TLS; secure != nil {
		p.node.Watch(func() []*messages.Warning { return certificateWarnings(secure) })
	}
	return nil
}

func (p *process) startMail() (err error) {
	config := p.plan.mail
	if config.Address == "" {
		return nil
	}
	if config.PrivateKey, err = p.node.Identity().Raw(); err != nil {
		return err
	}
	config.Logger, config.Registerer = p.log, p.metrics
	if p.mail, err = mail.Listen(config, p.node.Service()); err == nil {
		p.node.WatchLimits(p.mail.Limits)
		p.onStop(func(context.Context) error { return p.mail.Close() })
	}
	return err
}

// declareReady prints last and in one write, so that whoever reads a line finds
// everything else in place.
func (p *process) declareReady(stdout io.Writer) error {
	addresses := p.node.Addrs()
	if p.mail != nil {
		addresses = append(addresses, p.mail.URL())
	}
	if p.http != nil {
		p.http.Attach(withMailPeers{p.node, p.mail})
		addresses = append(addresses, p.httpURL)
	}
	lines := strings.Join(addresses, "\n") + "\n"
	removeAddresses := keepAddresses(p.settings.Node.DataDir, lines, p.node.ENR(), p.log)
	// This runs while the node holds the directory, so it never takes a successor's file.
	p.onStop(func(context.Context) error { return removeAddresses() })
	p.logSettings()
	// In the log, since programs read stdout and the file by the line's position.
	p.log.Info("the node's record", "enr", p.node.ENR())
	notifySystemd("READY=1", p.log)
	_, err := io.WriteString(stdout, lines)
	return err
}

func (p *process) logSettings() {
	s := p.settings
	for _, warning := range s.cautions() {
		p.log.Warn(warning)
	}
	if s.Limits.RateLimit.off() {
		p.log.Warn("rate limits are off, which suits only a load test")
	}
	if store, _ := s.Store.Store.public(); store == off {
		p.log.Info("keeping no history", "store", store)
	} else {
		bounds := p.node.Retention()
		p.log.Info("keeping history until a retention bound is passed", "store", store,
			"retention-age", optional[units.Duration]{units.Duration(bounds.Age)}.String(),
			"retention-size", optional[units.Size]{units.Size(bounds.Bytes)}.String(),
			"retention-messages", optional[units.Count]{units.Count(bounds.Messages)}.String())
	}
	p.log.Info("ready", "version", Version(), "data-dir", s.Node.DataDir,
		"cluster-id", s.Node.ClusterID, "pubsub-topics", len(p.plan.node.Cluster.Topics()))
}

func processMetrics() *prometheus.Registry {
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "wakurouter_build_info", Help: "Always 1, with the version as a label.", ConstLabels: prometheus.Labels{"version": Version()},
	})
	build.Set(1)
	registry := prometheus.NewRegistry()
	registry.MustRegister(build, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}
