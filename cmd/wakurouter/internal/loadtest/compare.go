package loadtest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// savedPair is the two files after --compare.
type savedPair struct{ before, after textfile.Path }

// Decode is kong's hook for a flag that takes more than one word.
func (s *savedPair) Decode(ctx *kong.DecodeContext) error {
	for _, path := range []*textfile.Path{&s.before, &s.after} {
		var name string
		if ctx.Scan.PopValueInto("file", &name) != nil || strings.TrimSpace(name) == "" {
			return errors.New("name two saved runs, the earlier first")
		}
		if err := path.UnmarshalText([]byte(name)); err != nil {
			return err
		}
	}
	return nil
}

// Validate is kong's hook after parsing. A comparison runs no load, and would ignore its flags.
func (c *Command) Validate(parse *kong.Context) error {
	if c.Compare == (savedPair{}) {
		return nil
	}
	for _, step := range parse.Path {
		if step.Flag != nil && !step.Resolved && !slices.Contains([]string{"compare", "json", "quiet"}, step.Flag.Name) {
			return fmt.Errorf("--compare reads two saved runs and starts none, so --%s has no meaning", step.Flag.Name)
		}
	}
	if len(c.ServeArgs) > 0 {
		return fmt.Errorf("--compare takes two files, and %.80q is a third", c.ServeArgs[0])
	}
	return nil
}

// comparison sets two runs side by side, and is the shape of --compare --json.
type comparison struct {
	Comparable bool     `json:"comparable"`
	Reasons    []string `json:"reasons,omitempty"` // why not
	Warnings   []string `json:"warnings,omitempty"`
	Before     side     `json:"before"`
	After      side     `json:"after"`
	Figures    []change `json:"figures"`
}

type side struct {
	File   string `json:"file"`
	Passed bool   `json:"passed"`
	about
}

type change struct {
	Name    string   `json:"name"`
	Before  *float64 `json:"before,omitempty"`
	After   *float64 `json:"after,omitempty"`
	Percent *float64 `json:"change_percent,omitempty"` // only between comparable runs, and of latency only if it was the node's

	gauge gauge
}

func (c *Command) compare(stdout io.Writer) error {
	before, errBefore := readSaved(c.Compare.before)
	after, errAfter := readSaved(c.Compare.after)
	if err := cmp.Or(errBefore, errAfter); err != nil {
		return fmt.Errorf("--compare: %w", err)
	}
	both := compare(before, after)
	both.Before.File, both.After.File = string(c.Compare.before), string(c.Compare.after)
	var err error
	if c.JSON {
		err = printJSON(stdout, both)
	} else {
		err = printGrids(stdout, both.grids()...)
	}
	if !both.Comparable {
		err = errors.Join(err, errors.New("the runs are not comparable: "+strings.Join(both.Reasons, "; ")))
	}
	return err
}

func compare(before, after *result) *comparison {
	c := &comparison{
		Before: side{Passed: before.Passed, about: before.Node.about}, After: side{Passed: after.Passed, about: after.Node.about},
		Reasons: slices.Concat(differences(before, after), before.defects("the first"), after.defects("the second")),
	}
	c.Comparable = len(c.Reasons) == 0
	gauges := runGauges
	if before.Ramp != nil && after.Ramp != nil {
		gauges = rampGauges // their other figures are of different loads
	} else {
		c.Warnings = slices.Concat(before.doubts("first"), after.doubts("second"))
	}
	strained := anyBegins(slices.Concat(before.Warnings, after.Warnings), wasBottleneck)
	for _, g := range gauges {
		fair := c.Comparable && (!strained || !g.isLatency())
		figure := change{Name: g.name, gauge: g, Before: g.read(before), After: g.read(after)}
		if fair && figure.Before != nil && figure.After != nil && *figure.Before > 0 {
			figure.Percent = new(100 * (*figure.After / *figure.Before - 1))
		}
		if figure.Before != nil || figure.After != nil {
			c.Figures = append(c.Figures, figure)
		}
	}
	return c
}

// differences names what was not the same in the two runs, the node itself aside.
func differences(before, after *result) (reasons []string) {
	note := func(what string, a, b string) {
		if a != b {
			reasons = append(reasons, fmt.Sprintf("%s was %s, then %s", what, cmp.Or(a, "not set"), cmp.Or(b, "not set")))
		}
	}
	note("--ramp", before.rampFlag(), after.rampFlag())
	if len(reasons) > 0 {
		return reasons
	}
	note("the number of nodes", fmt.Sprint(before.Plan.nodes()), fmt.Sprint(after.Plan.nodes()))
	a, b := reflect.ValueOf(before.conditions()), reflect.ValueOf(after.conditions())
	for field := range a.Type().Fields() {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
			flag := "--" + strings.ReplaceAll(strings.TrimSuffix(name, "_bytes"), "_", "-")
			note(flag, fmt.Sprint(a.FieldByIndex(field.Index)), fmt.Sprint(b.FieldByIndex(field.Index)))
		}
	}
	note("the tester's machine", before.Tester.machine(), after.Tester.machine())
	return reasons
}

func (r *result) rampFlag() string {
	if r.Ramp == nil {
		return "off"
	}
	return r.Ramp.Varies
}

func (t testerResult) machine() string {
	return fmt.Sprintf("%s with %d cores", t.System, t.AvailableCores)
}

// conditions is the plan without the settings that had no bearing on the figures.
func (r *result) conditions() plan {
	p := r.Plan
	if r.Ramp != nil {
		p = r.Ramp.Start
	}
	p.Scenario, p.PubsubTopic, p.Nodes = "", "", 0
	if strings.Contains(r.Node.Address, "/wss/") || strings.Contains(r.Node.Address, "/tls/") {
		p.Transport += " over TLS"
	}
	if p.Churning == 0 {
		p.Stay = 0
	}
	if p.Stalled == 0 {
		p.StallFor = 0
	}
	if p.FaultEvery == 0 {
		p.Away = 0
	}
	if p.Queries == 0 {
		p.PageSize, p.HistoryAge, p.Dialect = 0, 0, ""
	}
	switch r.rampFlag() {
	case "off":
		p.MaxP99 = 0
	case "rate":
		p.Rate = 0
	case "queries":
		p.Queries = 0
	case "peers":
		p = p.withPeers(100) // what counts is the share of each role
	}
	return p
}

// defects are what makes a run unfit to compare with any other.
func (r *result) defects(run string) (reasons []string) {
	if anyBegins(r.Failures, cutShort) {
		reasons = append(reasons, run+" run was cut short")
	}
	if r.Ramp != nil && !r.Ramp.foundNodesLimit() {
		reasons = append(reasons, run+" ramp did not find the node's limit")
	}
	return reasons
}

func (r *result) doubts(which string) (warnings []string) {
	for _, warning := range r.Warnings {
		warnings = append(warnings, "in the "+which+" run, "+warning)
	}
	return warnings
}

func (c *comparison) grids() []grid {
	figures := grid{
		{"", "before", "after", "change"},
		{"result", outcome(c.Before.Passed), outcome(c.After.Passed), ""},
	}
	for _, f := range c.Figures {
		percent := ""
		if f.Percent != nil {
			percent = fmt.Sprintf("%+.1f%%", *f.Percent)
		}
		figures = append(figures, []string{f.gauge.label, f.gauge.show(f.Before), f.gauge.show(f.After), percent})
	}
	sides := grid{{"before", c.Before.describe(c.After)}, {"after", c.After.describe(c.Before)}}
	var verdict grid
	for _, warning := range c.Warnings {
		verdict = append(verdict, []string{"warning", warning})
	}
	for _, reason := range c.Reasons {
		verdict = append(verdict, []string{"not comparable", reason})
	}
	return []grid{sides, figures, verdict}
}

// describe names only the flags that the other side is known to lack.
func (s side) describe(other side) string {
	own := slices.DeleteFunc(slices.Clone(s.Flags), func(flag string) bool { return other.Flags == nil || slices.Contains(other.Flags, flag) })
	return s.File + ", node version " + cmp.Or(s.Version, "unknown") + when(len(own) > 0, ", with "+strings.Join(own, " "))
}
