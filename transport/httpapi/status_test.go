package httpapi

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
)

func TestHealthFollowsTheNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := unattached(t, Config{})
		wantJSON(t, call{}.to(s, "/health"), 503, `{"nodeHealth": "INITIALIZING", "protocolsHealth": []}`)
		wantText(t, call{}.to(s, "/info"), 503, "starting")

		node := &fakeNode{registry: prometheus.NewRegistry(), status: &messages.Status{}}
		s.Attach(node)
		const report = `{"nodeHealth": %[1]q, "protocolsHealth": [{"Relay": "READY"}, {"Filter": "READY"}, {"Lightpush": %[1]q}, {"Store": %q}]%s}`
		for range 100 {
			wantJSON(t, call{}.to(s, "/health"), 200, fmt.Sprintf(report, "READY", "NOT_MOUNTED", ""))
		}
		if node.statusCalls != 1 {
			t.Errorf("100 probes at once asked the node %d times", node.statusCalls)
		}

		node.status = &messages.Status{Problem: "disk full", Shards: []*messages.ShardStatus{{}, {Problem: "disk full"}}}
		time.Sleep(statusFreshFor)
		wantJSON(t, call{}.to(s, "/health"), 503, fmt.Sprintf(report, "NOT_READY", "NOT_READY", `, "problem": "disk full"`))
		wantJSON(t, call{from: elsewhere}.to(s, "/health"), 503, fmt.Sprintf(report, "NOT_READY", "NOT_READY", ""))

		node.status = &messages.Status{Shards: []*messages.ShardStatus{{}}}
		time.Sleep(statusFreshFor)
		wantJSON(t, call{}.to(s, "/health"), 200, fmt.Sprintf(report, "READY", "READY", ""))

		node.status = &messages.Status{Problem: "the node is stopping"}
		time.Sleep(statusFreshFor)
		wantText(t, call{}.to(s, "/health"), 503, "the node is stopping")
	})
}

func statusAt(t *testing.T, s *Server, target string) (report statusReport) {
	t.Helper()
	if err := json.Unmarshal(call{}.to(s, target).Body.Bytes(), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

func TestSamplesHoldTheLastSecondAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, node := attached(t, Config{})
		with := promauto.With(node.registry)
		taken := with.NewCounterVec(prometheus.CounterOpts{Name: "wakurouter_messages_total"}, []string{"origin"})
		latency := with.NewHistogram(prometheus.HistogramOpts{Name: "wakurouter_push_latency_seconds", Buckets: []float64{1, 2, 4}})
		nextSample := func() sample {
			synctest.Wait()
			since := time.Now().UnixMilli()
			time.Sleep(sampleInterval)
			synctest.Wait()
			samples := statusAt(t, s, fmt.Sprint("/status?after=", since)).Samples
			if len(samples) != 1 {
				t.Fatalf("got %v, want one sample", samples)
			}
			return samples[0]
		}
		nextSample()

		latency.Observe(99)
		if got := nextSample(); got.P50 != 4 {
			t.Errorf("beyond the last bucket: got %+v, want its bound", got)
		}

		taken.WithLabelValues("relay").Add(30)
		taken.WithLabelValues("lightpush").Add(12)
		for i := range 100 {
			latency.Observe(map[bool]float64{true: 1.5, false: 3}[i < 80])
		}
		if got := nextSample(); got.Messages != 42 || got.P50 != 1.625 || math.Abs(got.P99-3.9) > 1e-9 {
			t.Errorf("got %+v, want 42 messages, a median of 1.625 and a 99th percentile of 3.9", got)
		}
		if got := nextSample(); got != (sample{Time: got.Time, CPU: got.CPU, Memory: got.Memory}) {
			t.Errorf("an idle second gave %+v", got)
		}

		time.Sleep(time.Hour)
		if got := len(statusAt(t, s, "/status").Samples); got != maxSamples {
			t.Errorf("kept %d samples", got)
		}
	})
}

func TestTablesHoldTheTopRows(t *testing.T) {
	s, node := attached(t, Config{})
	var criteria []*messages.Subscriber_Criterion
	for i := range uint64(20) {
		criteria = append(criteria, &messages.Subscriber_Criterion{ContentTopic: fmt.Sprint("topic", i)})
		node.subscribers = append(node.subscribers, &messages.Subscriber{Criteria: criteria})
		node.peers = append(node.peers, &messages.Peer{Id: fmt.Sprint("peer", i), Requests: i})
	}
	report := statusAt(t, s, "/status")
	if report.Peers != 20 || len(report.BusiestPeers) != topRows || report.BusiestPeers[0].ID != "peer19" {
		t.Errorf("peers: %d, %v", report.Peers, report.BusiestPeers)
	}
	if len(report.Topics) != topRows || report.Topics[1] != (topicRow{ContentTopic: "topic1", Subscribers: 19}) {
		t.Errorf("topics: %v", report.Topics)
	}
}

func TestRequestLabelsHoldNoClientText(t *testing.T) {
	s, _ := attached(t, Config{})
	for _, path := range []string{"/marker", "//marker/../info", "/page/marker", "/version?marker"} {
		call{}.to(s, path)
	}
	w := call{}.to(s, "/metrics")
	wantText(t, w, 200, `wakurouter_http_requests_total{code="200",route="GET /version"} 1`)
	wantText(t, w, 200, `wakurouter_http_requests_total{code="404",route="other"} 2`)
	if strings.Contains(w.Body.String(), "marker") {
		t.Errorf("a label holds the path:\n%s", w.Body)
	}
}
