package httpapi

import (
	"net/http"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// The states of nwaku's health report.
const (
	healthInitializing = "INITIALIZING"
	healthReady        = "READY"
	healthNotReady     = "NOT_READY"
	healthNotMounted   = "NOT_MOUNTED"
)

type healthReport struct {
	NodeHealth      string              `json:"nodeHealth"`
	ProtocolsHealth []map[string]string `json:"protocolsHealth"`
	Problem         string              `json:"problem,omitempty"`
}

// health is open to all, so it gives the cause, which may name a path or a
// database, only to those who could read the status page.
func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	report := healthReport{NodeHealth: healthInitializing, ProtocolsHealth: []map[string]string{}}
	if m := s.monitor.Load(); m != nil {
		report = healthOf(m.status.get())
	}
	if !s.trusts(r) {
		report.Problem = ""
	}
	status := http.StatusOK
	if report.NodeHealth != healthReady {
		status = http.StatusServiceUnavailable
	}
	reply(w, status, report)
}

func healthOf(status *messages.Status) healthReport {
	report := healthReport{NodeHealth: healthReady, Problem: status.GetProblem()}
	pushes, store := healthReady, healthReady
	switch {
	case slices.ContainsFunc(status.GetShards(), func(shard *messages.ShardStatus) bool { return shard.GetProblem() != "" }):
		report.NodeHealth, store = healthNotReady, healthNotReady
	case status.GetProblem() != "":
		report.NodeHealth, pushes, store = healthNotReady, healthNotReady, healthNotReady
	case len(status.GetShards()) == 0:
		store = healthNotMounted
	}
	report.ProtocolsHealth = []map[string]string{
		{"Relay": pushes}, {"Filter": pushes}, {"Lightpush": report.NodeHealth}, {"Store": store},
	}
	return report
}
