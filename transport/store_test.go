package transport

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

func TestOnlyAQuickEmptySearchOfARangeIsCheap(t *testing.T) {
	day, found := &messages.Query{End: int64(24 * time.Hour)}, &messages.Page{Entries: []*messages.Entry{{}}}
	for name, c := range map[string]struct {
		query *messages.Query
		page  *messages.Page
		took  time.Duration
		want  float64
	}{
		"instant":    {day, nil, 0, 0.05},
		"some work":  {day, nil, time.Millisecond, 0.2},
		"expensive":  {day, nil, time.Second, 1},
		"not empty":  {day, found, 0, 1},
		"open-ended": {&messages.Query{}, nil, 0, 1},
		"by hash":    {&messages.Query{End: 1, Hashes: [][]byte{{1}}}, nil, 0, 1},
	} {
		if got := shareOf(c.query, c.page, c.took); got != c.want {
			t.Errorf("%s counts for %v, want %v", name, got, c.want)
		}
	}
}
