package loadtest

import (
	"context"
	"errors"
	"fmt"
	"sort"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// historyRate is how many messages a second extend history during the run.
	historyRate = 10
	// storeDelay is left to nodes that accept a message first and store it later.
	storeDelay    = time.Second
	minHistoryAge = 5 * time.Second
	preloadBatch  = 32
	// margin parts a query's bounds from every timestamp. Nodes differ on whether
	// the end is inside the range, and one dialect rounds times.
	margin = int64(2 * time.Microsecond)
)

// history writes to a topic that has no subscribers, and asks for stretches of it
// by time. It knows what each answer must hold.
type history struct {
	run     *run
	topic   *topic
	readers *pool

	mu     sync.Mutex
	first  uint64  // the number of the message with stamps[0]
	stamps []int64 // of the newest messages, at most as many as were preloaded
}

func (h *history) preload(ctx context.Context) error {
	tally, total := h.run.tally, h.run.plan.Preload
	for n := 1; n <= total && ctx.Err() == nil; n++ {
		h.extend()
		if n%preloadBatch != 0 && n != total {
			continue
		}
		h.run.publishers.inFlight.Wait()
		h.run.progress.show("preloading history", int64(n), int64(total), "")
		for problem := range tally.problemCounts() {
			return fmt.Errorf("the node took only %d of the %d messages of --preload: %s", tally.accepted.Load(), total, problem)
		}
	}
	sleep(ctx, storeDelay)
	return context.Cause(ctx)
}

// extend gives each message a millisecond of its own, so that a range of time picks
// messages exactly. It waits for the clock, since nodes refuse what is ahead of theirs.
func (h *history) extend() {
	h.mu.Lock()
	number, stamp := h.topic.issue(), time.Now().Truncate(time.Millisecond).UnixNano()
	if len(h.stamps) > 0 {
		stamp = max(stamp, h.stamps[len(h.stamps)-1]+int64(time.Millisecond))
	}
	if h.stamps = append(h.stamps, stamp); len(h.stamps) > max(h.run.plan.Preload, messages.MaxPageSize) {
		h.first, h.stamps = h.first+1, h.stamps[1:]
	}
	h.mu.Unlock()
	time.Sleep(time.Until(time.Unix(0, stamp)))
	message := h.topic.message(number, untimed, h.run.plan.Payload)
	message.Timestamp = stamp
	h.run.publish(h.topic, number, untimed, message)
}

// choose returns a query for a page's worth of messages, and their numbers.
func (h *history) choose(tick int) (*messages.Query, span, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	olderThan := func(age time.Duration) int {
		limit := time.Now().Add(-age).UnixNano()
		return sort.Search(len(h.stamps), func(i int) bool { return h.stamps[i] > limit })
	}
	plan := h.run.plan
	from, to := 0, olderThan(storeDelay)
	if plan.HistoryAge > 0 {
		from = olderThan(plan.HistoryAge.Std())
	}
	if from >= to {
		return nil, span{}, errors.New("no message within --history-age is left to ask for")
	}
	size := min(plan.PageSize, to-from)
	from += int(scatter(tick) * float64(to-from-size+1))
	return &messages.Query{
		PubsubTopic: plan.PubsubTopic, ContentTopics: []string{h.topic.name},
		Start: h.stamps[from] - margin, End: h.stamps[from+size-1] + margin,
		Limit: uint32(size), Forward: tick%2 == 0,
	}, span{h.first + uint64(from), h.first + uint64(from+size)}, nil
}

func (h *history) query(tick int, due time.Duration) {
	// Two queries at a time, so that each node is asked in both directions.
	tally, node := h.run.tally, h.run.nodes[tick/2%len(h.run.nodes)]
	h.readers.do(node, func(conn *client.Conn) error {
		query, bounds, err := h.choose(tick)
		if err != nil {
			return err
		}
		return h.ask(node, conn, query, bounds)
	}, func(err error) {
		if err != nil {
			tally.problem(&tally.failedQueries, node.at("query"), err)
			node.failedQueries.Add(1)
			return
		}
		tally.answered.Add(1)
		node.answered.Add(1)
		if due != untimed {
			took := h.run.now() - due
			tally.queryLatency.record(took)
			node.queryLatency.record(took)
		}
	})
}

// ask follows the cursor while messages are missing, since a node may cut pages short.
func (h *history) ask(node *member, conn *client.Conn, query *messages.Query, bounds span) error {
	ctx, cancel := context.WithTimeout(context.Background(), h.run.plan.Timeout.Std())
	defer cancel()
	owed, _ := h.topic.owed(bounds)
	var found spans
	for {
		page, err := conn.Page(ctx, query)
		if err != nil {
			return err
		}
		for _, entry := range page.GetEntries() {
			number, _, ok := h.topic.read(entry.GetMessage())
			if !ok || number < bounds.from || number >= bounds.to || !found.add(number) {
				h.run.tally.wrong.Add(1)
			}
		}
		missing := owed.size() - owed.shared(found)
		if query.Cursor = page.GetNext(); missing == 0 || query.Cursor == nil {
			h.run.tally.missing.Add(missing)
			node.missing.Add(missing)
			return nil
		}
	}
}
