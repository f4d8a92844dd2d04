package loadtest

import (
	"cmp"
	"debug/buildinfo"
	"fmt"
	"slices"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
)

// about says what was tested, as far as that is known.
type about struct {
	Version string   `json:"version,omitempty"`
	Flags   []string `json:"flags,omitempty"` // without secrets
	Child   bool     `json:"started_by_tester,omitempty"`
}

// about leaves out the name of the temporary directory, which would tell any two runs apart.
func (c *child) about() about {
	args := slices.Clone(c.args[1:])
	if i := slices.Index(args, c.tempDir); i >= 0 {
		args[i] = "(temporary)"
	}
	return about{Version: serve.Version(), Flags: serve.PublicFlags(args), Child: true}
}

func (t target) describe() about {
	return about{Version: printable.Line(fmt.Sprintf("%.80s", cmp.Or(t.versionInMetrics(), t.versionOfProgram()))), Flags: t.flags()}
}

func (t target) versionInMetrics() string {
	if t.metrics == "" {
		return ""
	}
	families, _ := scrape(t.metrics)
	for _, name := range []string{"wakurouter_build_info", "waku_version"} { // ours, and nwaku's
		for _, series := range families[name].GetMetric() {
			for _, label := range series.GetLabel() {
				if label.GetName() == "version" {
					return label.GetValue()
				}
			}
		}
	}
	return ""
}

func (t target) versionOfProgram() string {
	build, err := buildinfo.ReadFile(fmt.Sprintf("/proc/%d/exe", t.pid))
	if err != nil {
		return ""
	}
	return strings.Trim(build.Main.Version, "()") // as serve prints (devel)
}

func (t target) flags() []string {
	process, err := procfs.NewProc(t.pid)
	if err != nil {
		return nil
	}
	args, _ := process.CmdLine()
	if len(args) > 1 && args[1] == "serve" {
		args = args[1:]
	}
	return serve.PublicFlags(args[min(1, len(args)):])
}
