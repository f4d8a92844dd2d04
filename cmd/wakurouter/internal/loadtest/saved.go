package loadtest

import (
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// resultFormat rises only when a field changes its meaning. A result without one has format 1.
const resultFormat = 1

var errNoResult = errors.New("it is not a saved load test: save one with --json or --report")

// readSaved reads what --json printed or --report wrote.
func readSaved(path textfile.Path) (*result, error) {
	text, err := textfile.Read(string(path))
	if err != nil {
		return nil, err
	}
	res, err := parseSaved(strings.TrimSpace(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return res, nil
}

var embeddedResult = regexp.MustCompile(`(?s)<pre id="result">(.*?)</pre>`)

func parseSaved(text string) (*result, error) {
	if found := embeddedResult.FindStringSubmatch(text); found != nil {
		text = html.UnescapeString(found[1])
	} else if strings.HasPrefix(text, "<") {
		return parseFirstPage(text)
	}
	res := &result{}
	switch err := json.Unmarshal([]byte(text), res); {
	case res.Format > resultFormat:
		return nil, fmt.Errorf("it has format %d, from a newer wakurouter, and this one reads format %d", res.Format, resultFormat)
	case err != nil && strings.HasPrefix(text, "{"):
		return nil, fmt.Errorf("its JSON is damaged: %w", err)
	case err != nil || res.Plan.Scenario == "":
		return nil, errNoResult
	}
	return res, nil
}

// firstPage is a report of the first release, which held the plan as JSON and the figures only in words.
type firstPage string

func parseFirstPage(text string) (*result, error) {
	page, res := firstPage(text), &result{}
	if json.Unmarshal([]byte(page.find(`(?s)<summary>All settings</summary><pre>(.*?)</pre>`)), &res.Plan) != nil || res.Plan.Scenario == "" {
		return nil, errNoResult
	}
	res.Passed = strings.Contains(text, `<span class="passed">`)
	res.Failures, res.Warnings = page.findAll(`<b>Failure:</b> (.*?)</p>`), page.findAll(`<b>Warning:</b> (.*?)</p>`)
	res.Tester.System, res.Tester.AvailableCores = page.find(`tester on (\S+), `), int(number(page.find(`tester on \S+, (\d+) cores`)))
	res.Node.Address = page.find(` cores · (.*?)</p>`)

	res.Publishes = publishResult{Failed: page.count("publishes", "failed"), Latency: page.latency("publishes")}
	res.Pushes = pushResult{
		Lost: page.count("pushes", "lost"), Duplicated: page.count("pushes", "duplicated"),
		PerSecond: number(page.inRow("pushes", `([\d,.]+)/s`)), Latency: page.latency("push latency"),
	}
	res.Queries = queryResult{
		Failed: page.count("queries", "failed"), Missing: page.count("queries", "messages missing"),
		PerSecond: number(page.inRow("queries", `([\d,.]+)/s`)), Latency: page.latency("query latency"),
	}
	res.Node.CPUPerPush = number(page.inRow("node CPU", `([\d,.]+) µs a push`))
	res.Node.CPUPerQuery = number(page.inRow("node CPU", `([\d,.]+) µs a query`))
	res.Node.PerPeer, res.Node.PeakMemory = page.size("an idle peer"), page.size("at most")
	return res, nil
}

func (p firstPage) findAll(pattern string) (texts []string) {
	for _, found := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(p), -1) {
		texts = append(texts, html.UnescapeString(found[1]))
	}
	return texts
}

func (p firstPage) find(pattern string) string { return nth(p.findAll(pattern), 0) }

func (p firstPage) inRow(name, pattern string) string {
	return p.find(`<th scope="row">` + name + `</th><td>(?:[^<]*?, )??` + pattern)
}

func (p firstPage) count(row, what string) uint64 {
	return uint64(number(p.inRow(row, `([\d,]+) `+what)))
}

func (p firstPage) size(what string) float64 {
	size, _ := humanize.ParseBytes(p.inRow("node memory", `([\d.]+ \w+) `+what))
	return float64(size)
}

func (p firstPage) latency(row string) *latency {
	read := func(name string) float64 {
		return number(p.inRow(row, name+` ([\d,.]+) ms`)) + 1000*number(p.inRow(row, name+` ([\d,.]+) s`))
	}
	if read("max") == 0 {
		return nil
	}
	return &latency{P50: read("p50"), P99: read("p99"), Max: read("max")}
}

// number undoes figure and count. What is absent is zero.
func number(text string) float64 {
	n, _ := strconv.ParseFloat(strings.ReplaceAll(text, ",", ""), 64)
	return n
}
