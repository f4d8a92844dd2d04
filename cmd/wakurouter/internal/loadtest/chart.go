package loadtest

import (
	"fmt"
	"math"
	"strings"
)

// The plotting area, within the 520 by 230 picture of report.html.
const (
	plotLeft, plotRight = 64.0, 500.0
	plotTop, plotBottom = 12.0, 204.0
	// dottedUpTo is the most points that a line shows one by one.
	dottedUpTo = 40
)

type point struct {
	x, y  float64
	where string // x in words
}

type series struct {
	name   string
	points []point
}

type tick struct {
	At    float64
	Label string
}

// axis runs from zero to its end.
type axis struct {
	end   float64
	ticks []tick
}

// measure is a kind of quantity: how it reads, and the steps that suit it.
type measure struct {
	format func(float64) string
	step   func(least float64) float64
}

var (
	asMillis  = measure{millis, decimalStep}
	asFigure  = measure{figure, decimalStep}
	asCount   = measure{figure, func(least float64) float64 { return decimalStep(max(1, least)) }}
	asBytes   = measure{byteSize, func(least float64) float64 { return math.Exp2(math.Ceil(math.Log2(max(1, least)))) }}
	asSeconds = measure{clock, clockStep}
)

// decimalStep rounds up to 1, 2 or 5 times a power of ten.
func decimalStep(least float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(least)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*unit >= least {
			return factor * unit
		}
	}
	return 10 * unit
}

func clockStep(least float64) float64 {
	for _, step := range []float64{1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800} {
		if step >= least {
			return step
		}
	}
	return 3600 * math.Ceil(least/3600)
}

func clock(seconds float64) string {
	s := int(math.Round(seconds))
	if s >= 3600 {
		return fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
	}
	return fmt.Sprintf("%d:%02d", s/60, s%60)
}

// axisTo reaches the first round value at or past the largest, in at most so many steps.
func (m measure) axisTo(largest float64, steps float64) axis {
	if largest <= 0 {
		largest = 1
	}
	step := m.step(largest / steps)
	var a axis
	for i := range int(math.Ceil(largest/step)) + 1 {
		a.end = float64(i) * step
		a.ticks = append(a.ticks, tick{a.end, m.format(a.end)})
	}
	return a
}

// chart is a plot in the coordinates of its picture.
type chart struct {
	Title          string
	XTicks, YTicks []tick
	Lines          []line
	// Shade is the width of the warm-up, from the left edge.
	Shade float64
}

type line struct {
	Name, Points string
	Dots         []dot
}

type dot struct {
	X, Y  float64
	Label string
}

// draw returns nil if no series has a point.
func draw(title string, x axis, unit measure, all ...series) *chart {
	largest := 0.0
	for _, s := range all {
		for _, p := range s.points {
			largest = max(largest, p.y)
		}
	}
	y := unit.axisTo(largest, 5)
	c := &chart{Title: title, XTicks: x.placed(plotLeft, plotRight), YTicks: y.placed(plotBottom, plotTop)}
	for _, s := range all {
		if len(s.points) == 0 {
			continue
		}
		l := line{Name: s.name}
		var path strings.Builder
		for _, p := range s.points {
			at := dot{x.place(p.x, plotLeft, plotRight), y.place(p.y, plotBottom, plotTop), p.where + ": " + unit.format(p.y)}
			fmt.Fprintf(&path, "%g,%g ", at.X, at.Y)
			if len(s.points) <= dottedUpTo {
				l.Dots = append(l.Dots, at)
			}
		}
		l.Points = path.String()
		c.Lines = append(c.Lines, l)
	}
	if len(c.Lines) == 0 {
		return nil
	}
	return c
}

func (a axis) place(value, from, to float64) float64 {
	return math.Round(10*(from+(to-from)*value/a.end)) / 10
}

func (a axis) placed(from, to float64) (ticks []tick) {
	for _, t := range a.ticks {
		ticks = append(ticks, tick{a.place(t.At, from, to), t.Label})
	}
	return ticks
}
