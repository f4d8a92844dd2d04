package routing

import (
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

func TestWhatIsTooOldToBeARepeatIsForgotten(t *testing.T) {
	recent := NewRecent(1)
	for i, at := range []int64{1, 2, 2 + int64(recentFor)} {
		recent.add(0, messages.NewEntry("topic", &messages.WakuMessage{Payload: []byte{byte(i)}}, at))
	}
	if kept := recent.parts[0].receivedAt.Len(); kept != 1 {
		t.Errorf("%d hashes are kept", kept)
	}
}
