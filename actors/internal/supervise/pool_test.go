package supervise

import (
	"runtime/metrics"
	"sync"
	"testing"
	"testing/synctest"
)

func TestBlockedTasksDelayNoOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // which also fails if a worker is left behind
		var pool Pool
		release, ran := make(chan struct{}), make(chan struct{}, 1000)
		defer close(release)
		for range cap(ran) {
			pool.Schedule(func() { <-release })
			pool.Schedule(func() { ran <- struct{}{} })
		}
		synctest.Wait()
		if len(ran) != cap(ran) {
			t.Errorf("%d of %d tasks ran", len(ran), cap(ran))
		}
	})
}

func TestATaskCostsNoGoroutineOfItsOwn(t *testing.T) {
	created := func() uint64 {
		sample := []metrics.Sample{{Name: "/sched/goroutines-created:goroutines"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	const tasks = 100_000
	var pool Pool
	var done sync.WaitGroup
	done.Add(tasks)
	before := created()
	pool.hasSpare = true // hold the workers back until all are queued
	for range tasks {
		pool.Schedule(done.Done)
	}
	go pool.work()
	done.Wait()
	if goroutines := created() - before; goroutines > tasks/10 {
		t.Errorf("%d goroutines for %d tasks", goroutines, tasks)
	}
}
