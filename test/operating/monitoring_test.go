package operating

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.yaml.in/yaml/v3"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const deploy = "../../docs/deploy/"

// readYAML reads JSON too.
func readYAML[Value any](t *testing.T, path string) (value Value) {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	must(t, yaml.Unmarshal(text, &value))
	return value
}

// query is an expression, and the text in which its labels are shown.
type query struct{ expression, caption string }

func alertQueries(t *testing.T) (queries []query) {
	type rule struct {
		Expr        string
		Annotations struct{ Summary string }
	}
	for _, group := range readYAML[struct{ Groups []struct{ Rules []rule } }](t, deploy+"alerts.yaml").Groups {
		for _, r := range group.Rules {
			queries = append(queries, query{r.Expr, r.Annotations.Summary})
		}
	}
	return queries
}

func dashboardQueries(t *testing.T) (queries []query) {
	type target struct {
		Expr   string
		Legend string `yaml:"legendFormat"`
	}
	for _, panel := range readYAML[struct{ Panels []struct{ Targets []target } }](t, deploy+"grafana/dashboard.json").Panels {
		for _, q := range panel.Targets {
			queries = append(queries, query{strings.ReplaceAll(q.Expr, "$__rate_interval", "1m"), q.Legend})
		}
	}
	return queries
}

func TestPromtoolPassesTheRulesAndTheDashboard(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("promtool"); err != nil {
		harness.Missing(t, "needs promtool, which comes with Prometheus")
	}
	asRules := "groups:\n- name: dashboard\n  rules:\n"
	for i, q := range dashboardQueries(t) {
		asRules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, q.expression)
	}
	for _, args := range [][]string{
		{"check", "config", "--syntax-only", deploy + "prometheus.yaml"},
		{"check", "rules", deploy + "alerts.yaml", writeFile(t, "dashboard.yaml", asRules)},
		{"test", "rules", "testdata/alerts_test.yaml"},
	} {
		if output, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, output)
		}
	}
}

// knownMetrics returns the labels of each metric. A scrape lacks those that have counted
// nothing yet, so a node's registry is asked to describe them.
func knownMetrics(t *testing.T) map[string][]string {
	known := map[string][]string{"up": nil}
	families, err := harness.Serve(t).Metrics(t).Gather()
	must(t, err)
	descriptions := make(chan *prometheus.Desc, 1000)
	harness.Embed(t, supervisor.Config{DataDir: t.TempDir()}).Metrics().(prometheus.Collector).Describe(descriptions)
	close(descriptions)

	for _, family := range families {
		known[family.GetName()] = nil
		if family.GetMetric()[0].GetHistogram() != nil {
			known[family.GetName()+"_bucket"] = []string{"le"}
		}
	}
	parts := regexp.MustCompile(`fqName: "(\w+)".*variableLabels: {(.*)}}`)
	for description := range descriptions {
		found := parts.FindStringSubmatch(description.String())
		known[found[1]] = strings.Split(found[2], ",")
	}
	return known
}

// A rule that selects a reason which has been renamed would never fire.
func TestEachLabelValueThatIsMonitoredIsInTheSource(t *testing.T) {
	t.Parallel()
	var source []byte
	for _, dir := range []string{"actors", "messages", "transport"} {
		must(t, filepath.WalkDir("../../"+dir, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			source = append(source, text...)
			return err
		}))
	}
	selectors := regexp.MustCompile(`(\w+)(?:=~?|!=)"([^"]*)"`).FindAllStringSubmatch(fmt.Sprint(alertQueries(t), dashboardQueries(t)), -1)
	selectors = slices.DeleteFunc(selectors, func(found []string) bool { return found[1] == "job" || found[1] == "instance" })
	if len(selectors) == 0 {
		t.Fatal("no rule selects by a label")
	}
	for _, found := range selectors {
		for value := range strings.SplitSeq(found[2], "|") {
			if !bytes.Contains(source, fmt.Appendf(nil, "%q", value)) {
				t.Errorf("nothing has the %s %s", found[1], value)
			}
		}
	}
}

func TestEachMetricAndLabelThatIsMonitoredExists(t *testing.T) {
	t.Parallel()
	var (
		known    = knownMetrics(t)
		metricIn = regexp.MustCompile(`\b(up|(wakurouter|process|go)_\w+)\b`)
		labelsIn = regexp.MustCompile(`(\w+)(?:=~?|!=)"|by \(([^)]*)\)|{{(\w+)}}|\$labels\.(\w+)`)
	)
	alerts, panels := alertQueries(t), dashboardQueries(t)
	if len(alerts) == 0 || len(panels) == 0 {
		t.Fatalf("read %d alerts and %d queries of the dashboard", len(alerts), len(panels))
	}
	for _, q := range slices.Concat(alerts, panels) {
		labels, metrics := []string{"job", "instance"}, metricIn.FindAllString(q.expression, -1)
		if len(metrics) == 0 {
			t.Errorf("no metric in %s", q.expression)
		}
		for _, metric := range metrics {
			its, exists := known[metric]
			if labels = append(labels, its...); !exists {
				t.Errorf("there is no metric %s", metric)
			}
		}
		for _, found := range labelsIn.FindAllStringSubmatch(q.expression+q.caption, -1) {
			for label := range strings.SplitSeq(strings.Join(found[1:], ""), ", ") {
				if !slices.Contains(labels, label) {
					t.Errorf("there is no label %s in %s", label, q.expression)
				}
			}
		}
	}
}
