package httpapi

import (
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	statusFreshFor = 250 * time.Millisecond
	censusFreshFor = 2 * time.Second
	// censusRest is how many times its own duration a census is kept, so that an
	// open status page takes at most a fiftieth of a core from a crowded node.
	censusRest   = 50
	censusMaxAge = time.Minute
)

// monitor watches one node, at a cost that does not grow with those who ask.
type monitor struct {
	node    Node
	started time.Time
	history history
	status  cached[*messages.Status]
	census  cached[census]
}

func newMonitor(node Node) *monitor {
	m := &monitor{node: node, started: time.Now()}
	m.status.load = func() (*messages.Status, time.Duration) { return node.Status(), statusFreshFor }
	m.census.load = func() (census, time.Duration) {
		began := time.Now()
		result := takeCensus(node)
		return result, min(max(censusFreshFor, censusRest*time.Since(began)), censusMaxAge)
	}
	return m
}

// limitWatcher is a Node that shows how full the server is beside its own limits.
type limitWatcher interface {
	WatchLimits(source func() []*messages.Limit)
}

func (s *Server) limits() []*messages.Limit {
	if s.closing.Err() != nil { // the node may outlive a Handler
		return nil
	}
	return []*messages.Limit{{Name: "http_streams", Used: s.streams.Load(), Max: int64(s.config.MaxStreams), Setting: "http-max-streams"}}
}

// cached shares one result among the callers that come while it is fresh.
type cached[Value any] struct {
	load func() (value Value, freshFor time.Duration)

	mu    sync.Mutex
	value Value
	stale time.Time
}

func (c *cached[Value]) get() Value {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !time.Now().Before(c.stale) {
		value, freshFor := c.load()
		c.value, c.stale = value, time.Now().Add(freshFor)
	}
	return c.value
}
