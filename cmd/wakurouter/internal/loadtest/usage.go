package loadtest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/prometheus/procfs"
)

const (
	scrapeTimeout  = 2 * time.Second
	maxMetricsPage = 16 << 20
)

// target is a node under test. All but the address may be unknown.
type target struct {
	address string
	pid     int
	metrics string
	dataDir string
	// spentCPU is what it used before its last restart, in seconds.
	spentCPU float64
}

// usage is what a process holds at one moment. Zero means unknown.
type usage struct {
	CPU         float64 `json:"cpu_seconds,omitempty"`
	Memory      float64 `json:"memory_bytes,omitempty"` // resident
	Heap        float64 `json:"heap_bytes,omitempty"`
	Goroutines  float64 `json:"goroutines,omitempty"`
	Descriptors float64 `json:"descriptors,omitempty"`
	Disk        float64 `json:"disk_bytes,omitempty"`
}

// total knows a figure only if every part does, since a partial sum would pass for the whole.
func total(parts []usage) usage {
	if len(parts) == 1 {
		return parts[0]
	}
	sum := func(figure func(usage) float64) (all float64) {
		for _, part := range parts {
			if figure(part) == 0 {
				return 0
			}
			all += figure(part)
		}
		return all
	}
	whole := usage{
		Memory: sum(func(u usage) float64 { return u.Memory }), Heap: sum(func(u usage) float64 { return u.Heap }),
		Goroutines: sum(func(u usage) float64 { return u.Goroutines }), Descriptors: sum(func(u usage) float64 { return u.Descriptors }),
		Disk: sum(func(u usage) float64 { return u.Disk }),
	}
	if whole.Memory > 0 { // by which CPU counts as known, even if none was used yet
		for _, part := range parts {
			whole.CPU += part.CPU
		}
	}
	return whole
}

// check finds out before the run whether the node can be watched as was asked.
func (t target) check() error {
	if t.pid != 0 {
		if _, err := processUsage(t.pid); err != nil {
			return fmt.Errorf("cannot watch process %d (--pid needs Linux's /proc; --metrics does not): %w", t.pid, err)
		}
	}
	if t.metrics != "" {
		if _, err := scrapeUsage(t.metrics); err != nil {
			return fmt.Errorf("cannot read the node's metrics: %w", err)
		}
	}
	if t.dataDir != "" {
		if _, err := os.ReadDir(t.dataDir); err != nil {
			return fmt.Errorf("--data-dir: %w", err)
		}
	}
	return nil
}

// usage leaves unknown what cannot be read just now, which makes a gap in a plot.
func (t target) usage() (u usage) {
	if t.metrics != "" {
		u, _ = scrapeUsage(t.metrics)
	}
	if t.pid != 0 {
		process, _ := processUsage(t.pid)
		u.CPU, u.Memory, u.Descriptors = process.CPU, process.Memory, cmp.Or(process.Descriptors, u.Descriptors)
	}
	if u.Memory > 0 {
		u.CPU += t.spentCPU
	}
	if t.dataDir != "" {
		u.Disk = directorySize(t.dataDir)
	}
	return u
}

func processUsage(pid int) (usage, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return usage{}, err
	}
	stat, err := process.Stat()
	if err != nil {
		return usage{}, err
	}
	descriptors, _ := process.FileDescriptorsLen() // another user's are hidden
	return usage{CPU: stat.CPUTime(), Memory: float64(stat.ResidentMemory()), Descriptors: float64(descriptors)}, nil
}

// metricsURL completes a bare HOST:PORT, or the address that serve prints.
func metricsURL(given string) string {
	if given = strings.TrimSpace(given); given != "" && !strings.Contains(given, "://") {
		given = "http://" + given
	}
	if parsed, err := url.Parse(given); err == nil && parsed.Host != "" && strings.Trim(parsed.Path, "/") == "" {
		parsed.Path = "/metrics"
		return parsed.String()
	}
	return given
}

func scrape(page string) (map[string]*dto.MetricFamily, error) {
	scraper := http.Client{Timeout: scrapeTimeout, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}
	response, err := scraper.Get(page)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the answer has status %d", response.StatusCode)
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(io.LimitReader(response.Body, maxMetricsPage))
	if err != nil {
		return nil, fmt.Errorf("it is not a Prometheus page: %.200q", err.Error())
	}
	return families, nil
}

func scrapeUsage(page string) (usage, error) {
	families, err := scrape(page)
	if err != nil {
		return usage{}, err
	}
	value := func(name string) float64 {
		for _, series := range families[name].GetMetric() {
			if v := series.GetGauge().GetValue() + series.GetCounter().GetValue() + series.GetUntyped().GetValue(); v > 0 && v < 1<<62 {
				return v
			}
		}
		return 0
	}
	u := usage{
		CPU: value("process_cpu_seconds_total"), Memory: value("process_resident_memory_bytes"),
		Heap: value("go_memstats_heap_inuse_bytes"), Goroutines: value("go_goroutines"), Descriptors: value("process_open_fds"),
	}
	if u == (usage{}) {
		return u, errors.New("the page has no process_* or go_* figures")
	}
	return u, nil
}

// directorySize passes over errors, because a store deletes files as it goes.
func directorySize(dir string) (size float64) {
	_ = filepath.WalkDir(dir+string(filepath.Separator), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				size += float64(info.Size())
			}
		}
		return nil
	})
	return size
}
