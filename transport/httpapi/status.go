package httpapi

import (
	"net/http"
	"runtime"
	"strconv"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// statusReport is all that the status page shows.
type statusReport struct {
	Version          string         `json:"version"`
	Addresses        []string       `json:"addresses"`
	ENR              string         `json:"enrUri,omitempty"`
	UptimeSeconds    int64          `json:"uptimeSeconds"`
	Problem          string         `json:"problem"`
	Warnings         []warningRow   `json:"warnings"`
	QueuedBytes      int64          `json:"queuedBytes"`
	QueuedBytesLimit int64          `json:"queuedBytesLimit"`
	Subscribers      int64          `json:"subscribers"`
	Away             int64          `json:"subscribersAway"`
	Behind           int64          `json:"subscribersBehind"`
	Actors           []actorRow     `json:"actors"`
	Lagging          []backlogRow   `json:"lagging"`
	Shards           []shardRow     `json:"shards"`
	StorePeers       []storePeerRow `json:"storePeers"`
	RelayPeers       []relayPeerRow `json:"relayPeers"`
	Limits           []limitRow     `json:"limits"`
	Cores            int            `json:"cores"`
	Samples          []sample       `json:"samples"`
	census
}

type actorRow struct {
	Kind     string `json:"kind"`
	Parent   string `json:"parent"`
	Count    int64  `json:"count"`
	Queued   int64  `json:"queued"`
	Restarts int64  `json:"restarts"`
}

type backlogRow struct {
	Peer      string `json:"peer"`
	Pushes    int64  `json:"pushes"`
	Bytes     int64  `json:"bytes"`
	Reachable bool   `json:"reachable"`
}

type storePeerRow struct {
	Address string `json:"address"`
	Method  string `json:"method"`
	// AgreedSecondsAgo is by the node's clock, and absent if they never have.
	AgreedSecondsAgo *int64 `json:"agreedSecondsAgo,omitempty"`
	Problem          string `json:"problem"`
}

type relayPeerRow struct {
	ID        string  `json:"id"`
	Address   string  `json:"address"`
	Agent     string  `json:"agent"`
	Named     bool    `json:"named"`
	Connected bool    `json:"connected"`
	Problem   string  `json:"problem"`
	Score     float64 `json:"score"`
	Topics    uint32  `json:"topics"`
	Meshes    uint32  `json:"meshes"`
}

func relayPeerRows(status *messages.Status) []relayPeerRow {
	rows := []relayPeerRow{}
	for _, p := range status.GetRelayPeers() {
		rows = append(rows, relayPeerRow{
			p.GetId(), p.GetAddress(), p.GetAgent(), p.GetNamed(), p.GetConnected(), p.GetProblem(), p.GetScore(), p.GetTopics(), p.GetMeshes(),
		})
	}
	return rows
}

type limitRow struct {
	Name    string `json:"name"`
	Used    int64  `json:"used"`
	Max     int64  `json:"max"`
	Setting string `json:"setting"`
}

type shardRow struct {
	Messages int64  `json:"messages"`
	Bytes    int64  `json:"bytes"`
	Problem  string `json:"problem"`
}

// status leaves out the samples up to the Unix millisecond in ?after.
func (s *Server) status(m *monitor, w http.ResponseWriter, r *http.Request) {
	after, err := strconv.ParseInt(r.FormValue("after"), 10, 64)
	if err != nil && r.FormValue("after") != "" {
		http.Error(w, "after is not a time in Unix milliseconds", http.StatusBadRequest)
		return
	}
	status := m.status.get()
	report := statusReport{
		Version:          s.version(),
		Addresses:        orEmpty(m.node.Addrs()),
		ENR:              recordOf(m.node),
		UptimeSeconds:    int64(time.Since(m.started).Seconds()),
		Problem:          status.GetProblem(),
		Warnings:         warningRows(status),
		QueuedBytes:      status.GetQueuedBytes(),
		QueuedBytesLimit: status.GetQueuedBytesLimit(),
		Subscribers:      status.GetSubscribers(),
		Away:             status.GetSubscribersAway(),
		Behind:           status.GetSubscribersBehind(),
		Actors:           []actorRow{},
		Lagging:          []backlogRow{},
		Shards:           []shardRow{},
		StorePeers:       []storePeerRow{},
		RelayPeers:       relayPeerRows(status),
		Limits:           []limitRow{},
		Cores:            runtime.GOMAXPROCS(0),
		Samples:          m.history.after(after),
		census:           m.census.get(),
	}
	for _, a := range status.GetActors() {
		report.Actors = append(report.Actors, actorRow{a.GetKind(), a.GetParent(), a.GetCount(), a.GetQueued(), a.GetRestarts()})
	}
	for _, b := range status.GetLagging() {
		report.Lagging = append(report.Lagging, backlogRow{b.GetPeer(), b.GetPushes(), b.GetBytes(), b.GetReachable()})
	}
	for _, shard := range status.GetShards() {
		report.Shards = append(report.Shards, shardRow{shard.GetMessages(), shard.GetBytes(), shard.GetProblem()})
	}
	for _, l := range status.GetLimits() {
		report.Limits = append(report.Limits, limitRow{l.GetName(), l.GetUsed(), l.GetMax(), l.GetSetting()})
	}
	for _, p := range status.GetStorePeers() {
		row := storePeerRow{Address: p.GetAddress(), Method: p.GetMethod(), Problem: p.GetProblem()}
		if p.GetAgreedAt() != 0 {
			row.AgreedSecondsAgo = new(max(int64(time.Since(time.Unix(0, p.GetAgreedAt())).Seconds()), 0))
		}
		report.StorePeers = append(report.StorePeers, row)
	}
	reply(w, http.StatusOK, report)
}
