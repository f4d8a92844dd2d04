package httpapi

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

// maxLanes bounds those in an id, and is more than a node has.
const maxLanes = 64

// place is how far a stream has come. It is the id of each event, so the client keeps it, and the
// node needs no record of a stream that has ended.
type place struct {
	// epoch is that of messages.Progress, and since is when the stream first opened.
	epoch uint64
	since int64
	// lanes has the receive time up to which each lane's messages have been sent. One time would
	// not do, since lanes overtake one another. There is at least one.
	lanes []int64
}

func placeAt(p messages.Progress) place {
	return place{epoch: p.Epoch, since: p.Through, lanes: slices.Repeat([]int64{p.Through}, max(p.Lanes, 1))}
}

// reach moves every lane on to a time.
func (p place) reach(through int64) {
	for i := range p.lanes {
		p.lanes[i] = max(p.lanes[i], through)
	}
}

// String has the epoch, since, the earliest lane, and how far each is ahead of that, in base 36.
func (p place) String() string {
	earliest := slices.Min(p.lanes)
	numbers := []string{strconv.FormatUint(p.epoch, 36), strconv.FormatInt(p.since, 36), strconv.FormatInt(earliest, 36)}
	for _, lane := range p.lanes {
		numbers = append(numbers, strconv.FormatInt(lane-earliest, 36))
	}
	return strings.Join(numbers, "-")
}

func parsePlace(id string) (place, error) {
	malformed := messages.Failf(messages.Code_CODE_BAD_REQUEST, "%.80q is not the id of an event", id)
	var numbers []int64
	for text := range strings.SplitSeq(strings.TrimSpace(id), "-") {
		number, err := strconv.ParseInt(text, 36, 64)
		if err != nil || number > math.MaxInt64/2 || len(numbers) == 3+maxLanes {
			return place{}, malformed
		}
		numbers = append(numbers, number)
	}
	if len(numbers) < 4 {
		return place{}, malformed
	}
	p := place{epoch: uint64(numbers[0]), since: numbers[1], lanes: numbers[3:]}
	for i := range p.lanes {
		p.lanes[i] += numbers[2]
	}
	return p, nil
}
