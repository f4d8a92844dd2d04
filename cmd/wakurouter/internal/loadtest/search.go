package loadtest

import (
	"math"
	"strconv"
)

// closeEnough is how near the load that held must be to the one that did not.
const closeEnough = 1.1

// search looks for the highest load that holds. It doubles or halves the load until one
// has held and one has failed, and then bisects.
type search struct {
	start, least, most float64
	whole              bool // loads are counts

	// held is the highest load that did, and failed the lowest. Zero means none yet.
	held, failed float64
}

// next returns the load to try, unless the search is over.
func (s *search) next() (load float64, more bool) {
	switch {
	case s.held == 0 && s.failed == 0:
		return s.start, true
	case s.failed == 0:
		return min(2*s.held, s.most), s.held < s.most
	case s.held == 0:
		return max(s.round(s.failed/2), s.least), s.failed > s.least
	}
	load = s.round((s.held + s.failed) / 2)
	return load, s.failed > closeEnough*s.held && load > s.held && load < s.failed
}

func (s *search) record(load float64, held bool) {
	if held {
		s.held = load
	} else {
		s.failed = load
	}
}

// round keeps three digits of a rate.
func (s *search) round(load float64) float64 {
	if s.whole {
		return math.Floor(load)
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(load, 'g', 3, 64), 64) // it reads what it wrote
	return rounded
}
