package supervise

import (
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
)

func TestAResidentKeepsOneGoroutineUntilItLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // which also fails if the goroutine is left behind
		r, runs, goroutines := newResident(), 0, map[string]bool{}
		task := func() {
			trace := make([]byte, 64)
			goroutines[strings.Fields(string(trace[:runtime.Stack(trace, false)]))[1]] = true
			runs++
		}
		for range 10 {
			r.Schedule(task)
			synctest.Wait()
		}
		if len(goroutines) != 1 {
			t.Errorf("the tasks ran on %d goroutines", len(goroutines))
		}
		r.leave()
		synctest.Wait()
		r.Schedule(task) // a message may reach an actor that has just stopped
		synctest.Wait()
		if runs != 11 {
			t.Errorf("%d of 11 tasks ran", runs)
		}
	})
}
