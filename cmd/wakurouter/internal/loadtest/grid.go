package loadtest

import (
	"io"
	"slices"
	"strings"

	"github.com/rivo/uniseg"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
)

const (
	screenWidth = 80
	gutter      = "  "
)

// grid is lines of equally many cells.
type grid [][]string

// printGrids leaves an empty line between them.
func printGrids(out io.Writer, grids ...grid) error {
	var texts []string
	for _, g := range grids {
		if len(g) > 0 {
			texts = append(texts, g.String())
		}
	}
	_, err := io.WriteString(out, strings.Join(texts, "\n"))
	return err
}

// String aligns the columns, and wraps the widest so that all fit the screen.
func (g grid) String() string {
	var text strings.Builder
	widths := g.widths()
	for _, cells := range g {
		rest := make([]string, len(cells))
		for i, cell := range cells {
			rest[i] = printable.Line(cell)
		}
		for strings.Join(rest, "") != "" {
			var line, part string
			for i, width := range widths {
				part, rest[i] = cutLine(rest[i], width)
				line += part + strings.Repeat(" ", max(0, width-uniseg.StringWidth(part))) + gutter
			}
			text.WriteString(strings.TrimRight(line, " ") + "\n")
		}
	}
	return text.String()
}

func (g grid) widths() []int {
	widths := make([]int, len(g[0]))
	for _, cells := range g {
		for i, cell := range cells {
			widths[i] = max(widths[i], min(uniseg.StringWidth(printable.Line(cell)), screenWidth))
		}
	}
	excess := len(gutter)*(len(widths)-1) - screenWidth
	for _, width := range widths {
		excess += width
	}
	for range excess {
		widths[slices.Index(widths, slices.Max(widths))]--
	}
	return widths
}

// cutLine breaks after a comma if that half fills the line, or else at a space, or else anywhere.
func cutLine(text string, width int) (line, rest string) {
	end := 0
	for clusters, used := uniseg.NewGraphemes(text), 0; clusters.Next(); {
		if used += clusters.Width(); used > width && end > 0 {
			break
		}
		_, end = clusters.Positions()
	}
	if end == len(text) {
		return text, ""
	}
	if comma := strings.LastIndex(text[:end+1], ", "); comma >= end/2 {
		end = comma + 1
	} else if space := strings.LastIndex(text[:end+1], " "); space > 0 {
		end = space
	}
	return text[:end], strings.TrimLeft(text[end:], " ")
}
