package catchup

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFollowerThatLastsIsBehindAndOneThatFailsIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &standing{interval: 30 * time.Second, lastRound: time.Now()}
		after := func(wait time.Duration, want string) {
			t.Helper()
			time.Sleep(wait)
			got := ""
			for _, warning := range s.warnings() {
				got += warning.Kind
			}
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
		after(2*time.Minute, "")
		after(time.Minute, "catch_up_behind")
		s.finishedRound()
		s.failed(errors.New("refused"))
		after(5*time.Second, "")
		s.failed(errors.New("refused"))
		after(6*time.Second, "store_peer_down")
		s.progressed()
		after(time.Second, "")
	})
}
