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
	Warnings        []warningRow        `json:"warnings,omitempty"`
}

type warningRow struct {
	Kind string `json:"kind"`
	Text string `json:"text,omitempty"`
}

func warningRows(status *messages.Status) []warningRow {
	rows := []warningRow{}
	for _, warning := range status.GetWarnings() {
		rows = append(rows, warningRow{warning.GetKind(), warning.GetText()})
	}
	return rows
}

// health is open to all, so it gives causes, which may name a path or a
// database, only to those who could read the status page.
func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	report := healthReport{NodeHealth: healthInitializing, ProtocolsHealth: []map[string]string{}}
	if m := s.monitor.Load(); m != nil {
		report = healthOf(m.status.get())
	}
	if !s.trusts(r) {
		report.Problem = ""
		for i := range report.Warnings {
			report.Warnings[i].Text = ""
		}
	}
	status := http.StatusOK
	if report.NodeHealth != healthReady {
		status = http.StatusServiceUnavailable
	}
	reply(w, status, report)
}

func healthOf(status *messages.Status) healthReport {
	report := healthReport{NodeHealth: healthReady, Problem: status.GetProblem(), Warnings: warningRows(status)}
	pushes, store := healthReady, healthReady
	switch {
	case slices.ContainsFunc(status.GetShards(), func(shard *messages.ShardStatus) bool { return shard.GetProblem() != "" }):
		report.NodeHealth, store = healthNotReady, healthNotReady
	case status.GetProblem() != "":
		report.NodeHealth, pushes, store = healthNotReady, healthNotReady, healthNotReady
	case len(status.GetShards()) == 0:
		store = healthNotMounted
	}
	relay := pushes
	if status.GetRelayDown() {
		relay = healthNotReady
	}
	report.ProtocolsHealth = []map[string]string{
		{"Relay": relay}, {"Filter": pushes}, {"Lightpush": report.NodeHealth}, {"Store": store},
	}
	return report
}
