package store

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

// hit is a match and the shard that found it.
type hit struct {
	Match
	shard int
}

// scatter runs a scan on each shard that can hold an answer, and merges the
// first scan.Limit hits in the order of the walk.
func scatter(ctx context.Context, shards []Shard, scan Scan) ([]hit, error) {
	if scan.Start >= scan.End {
		return nil, nil
	}
	topics := make([][]string, len(shards))
	for _, topic := range scan.ContentTopics {
		shard := ShardOf(topic, len(shards))
		topics[shard] = append(topics[shard], topic)
	}
	found := make([][]Match, len(shards))
	err := inParallel(len(shards),
		func(shard int) bool { return len(scan.ContentTopics) == 0 || len(topics[shard]) > 0 },
		func(shard int) (err error) {
			own := scan
			own.ContentTopics = topics[shard]
			found[shard], err = shards[shard].Scan(ctx, own)
			return err
		})
	if err != nil {
		return nil, err
	}
	return merge(found, scan), nil
}

func merge(found [][]Match, scan Scan) []hit {
	var hits []hit
	for len(hits) < scan.Limit {
		first := -1
		for shard, matches := range found {
			if len(matches) > 0 && (first < 0 || matches[0].Compare(found[first][0].Key) < 0 == scan.Forward) {
				first = shard
			}
		}
		if first < 0 {
			break
		}
		hits = append(hits, hit{found[first][0], first})
		found[first] = found[first][1:]
	}
	return hits
}

// load returns the entry of each hit, or nil for one that was just trimmed.
func load(ctx context.Context, shards []Shard, hits []hit) ([]*messages.Entry, error) {
	wanted := make([][]Match, len(shards))
	for _, h := range hits {
		wanted[h.shard] = append(wanted[h.shard], h.Match)
	}
	loaded := make([][]*messages.Entry, len(shards))
	err := inParallel(len(shards),
		func(shard int) bool { return len(wanted[shard]) > 0 },
		func(shard int) (err error) {
			loaded[shard], err = shards[shard].Load(ctx, wanted[shard])
			return err
		})
	if err != nil {
		return nil, err
	}
	entries := make([]*messages.Entry, len(hits))
	for i, h := range hits {
		entries[i], loaded[h.shard] = loaded[h.shard][0], loaded[h.shard][1:]
	}
	return entries, nil
}

// inParallel does the work of each needed shard, the last on the caller's own
// goroutine, and returns the first error. A panic reaches the caller, whose
// supervisor can deal with it.
func inParallel(shards int, needed func(shard int) bool, work func(shard int) error) error {
	errs, panics := make([]error, shards), make([]string, shards)
	run := func(shard int) {
		defer func() {
			if cause := recover(); cause != nil {
				panics[shard] = fmt.Sprintf("shard %d: %v\n%s", shard, cause, debug.Stack())
			}
		}()
		errs[shard] = work(shard)
	}
	var others sync.WaitGroup
	last := -1
	for shard := range shards {
		if !needed(shard) {
			continue
		}
		if previous := last; previous >= 0 {
			others.Go(func() { run(previous) })
		}
		last = shard
	}
	if last >= 0 {
		run(last)
	}
	others.Wait()
	if cause := slices.Max(panics); cause != "" {
		panic(cause)
	}
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
		return errs[i]
	}
	return nil
}
