package harness

import (
	"maps"
	"net/http"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// Metrics scrapes the node once.
func (s *Served) Metrics(t testing.TB) prometheus.Gatherer {
	t.Helper()
	response, err := http.Get(s.HTTP + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatalf("scrape: %s", response.Status)
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(response.Body)
	return prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return slices.Collect(maps.Values(families)), err })
}

// Metric sums the series of a counter or gauge that have all the label values.
func Metric(t testing.TB, gatherer prometheus.Gatherer, name string, labelValues ...string) (sum float64) {
	t.Helper()
	families, err := gatherer.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			if family.GetName() == name && hasAll(series, labelValues) {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func hasAll(series *dto.Metric, labelValues []string) bool {
	has := map[string]bool{}
	for _, label := range series.GetLabel() {
		has[label.GetValue()] = true
	}
	for _, value := range labelValues {
		if !has[value] {
			return false
		}
	}
	return true
}
