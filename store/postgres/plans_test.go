//go:build unix

package postgres

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// plan is a node of EXPLAIN's output.
type plan struct {
	Type     string  `json:"Node Type"`
	Relation string  `json:"Relation Name"`
	Index    string  `json:"Index Name"`
	Filter   string  `json:"Filter"`
	Rows     float64 `json:"Actual Rows"`
	Loops    float64 `json:"Actual Loops"`
	Hit      int     `json:"Shared Hit Blocks"`
	Read     int     `json:"Shared Read Blocks"`
	Plans    []plan  `json:"Plans"`
}

// reads calls visit with each node that reads a partition, and says whether its
// rows are sorted before a limit has stopped it.
func (p plan) reads(sorted bool, visit func(node plan, sorted bool)) {
	sorted = strings.HasSuffix(p.Type, "Sort") || sorted && p.Type != "Limit"
	if strings.HasPrefix(p.Relation, "entries_") {
		visit(p, sorted)
	}
	for _, child := range p.Plans {
		child.reads(sorted, visit)
	}
}

// explainPrepared gives the plan of a statement as a connection keeps it: made
// without the values of the parameters.
func explainPrepared(t *testing.T, backend *Backend, sql string, args ...any) plan {
	t.Helper()
	var output string
	err := backend.readers.do(t.Context(), func(conn *pgx.Conn) error {
		prepared, err := conn.Prepare(t.Context(), sql, sql)
		if err != nil {
			return err
		}
		var params []string
		for i := range args {
			params = append(params, fmt.Sprint("$", i+1))
		}
		explain := fmt.Sprintf(`EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) EXECUTE %q(%s)`, prepared.Name, strings.Join(params, ","))
		return conn.QueryRow(t.Context(), explain, append([]any{pgx.QueryExecModeSimpleProtocol}, args...)...).Scan(&output)
	})
	var plans []struct{ Plan plan }
	if err == nil {
		err = json.Unmarshal([]byte(output), &plans)
	}
	if err != nil {
		t.Fatalf("explain %s: %v", sql, err)
	}
	return plans[0].Plan
}

const (
	planPubsub = "/waku/2/rs/0/1"
	planTopics = 12
	planLimit  = 21
)

func planTopic(i int) string { return messages.MailContentTopic([4]byte{byte(i % planTopics)}) }

// planEntries fills three partitions, the middle one with entries of a single time.
func planEntries(from, to int) (entries []*messages.Entry) {
	for i := from; i < to; i++ {
		at := storetest.Epoch + int64(i%5/3*(i%2*2-1))*(int64(time.Hour)+int64(i)*1000)
		message := &messages.WakuMessage{Payload: fmt.Append(nil, i), ContentTopic: planTopic(i / 7), Timestamp: at}
		pubsub := []string{planPubsub, planPubsub, planPubsub, planPubsub, planPubsub, messages.DefaultPubsubTopic, messages.MailTopic}[i%7]
		entries = append(entries, messages.NewEntry(pubsub, message, at))
	}
	return entries
}

// shapes returns a scan of every shape that has no hashes and no bloom filter.
func shapes() (scans []store.Scan) {
	var topics []string
	for i := range planTopics {
		topics = append(topics, planTopic(i))
	}
	for order := range messages.Order(len(messages.Order_name)) {
		middle := &store.Key{Time: storetest.Epoch, Hash: messages.Hash{128}, Digest: messages.Hash{128}}
		for _, pubsub := range []string{"", planPubsub, messages.MailTopic} {
			for _, count := range []int{0, 1, planTopics} {
				for variant := range 4 {
					scan := store.Scan{
						PubsubTopic: pubsub, ContentTopics: topics[:count], Order: order,
						End: math.MaxInt64, Forward: variant&1 == 0, Limit: planLimit,
					}
					if variant&2 != 0 {
						scan.After = middle
					}
					if pubsub != messages.MailTopic || order == messages.Order_ORDER_TIME_HASH {
						scans = append(scans, scan)
					}
				}
			}
		}
	}
	return scans
}

func checkWalk(t *testing.T, backend *Backend, scan store.Scan, vacuumed bool) {
	t.Helper()
	var contents []int64
	for _, topic := range scan.ContentTopics {
		contents = append(contents, contentID(topic))
	}
	q := newStatement(scan)
	sql := q.walk(contents)
	var rows, probes float64
	var blocks int
	explainPrepared(t, backend, sql, q.args...).reads(false, func(node plan, sorted bool) {
		if node.Type != "Index Only Scan" || sorted || node.Filter != "" {
			t.Fatalf("scan %+v reads by %+v, sorted: %v", scan, node, sorted)
		}
		rows, probes, blocks = rows+node.Rows*node.Loops, probes+node.Loops, blocks+node.Hit+node.Read
	})
	streams := max(len(contents), 1) * 2
	if probes == 0 || rows > float64((streams+2)*planLimit)+probes {
		t.Fatalf("scan %+v read %v rows in %v probes", scan, rows, probes)
	}
	// An index that started at the cursor's time, and not at its key, would read far more.
	if vacuumed && blocks > 8*int(probes) {
		t.Fatalf("scan %+v read %d blocks in %v probes", scan, blocks, probes)
	}
}

func checkLookUps(t *testing.T, backend *Backend, entry *messages.Entry) {
	t.Helper()
	byKey := func(node plan, _ bool) {
		if node.Type != "ModifyTable" && !strings.HasSuffix(node.Index, "_pkey") {
			t.Fatalf("a hash is looked up by %+v", node)
		}
	}
	for _, scan := range shapes()[:12] {
		scan.Hashes = []messages.Hash{messages.Hash(entry.Hash)}
		q := newStatement(scan)
		sql := q.lookUp(nil)
		explainPrepared(t, backend, sql, q.args...).reads(false, byKey)
	}
	explainPrepared(t, backend, loadBodies, [][]byte{entry.Hash}, 0, int64(math.MaxInt64)).reads(false, byKey)
	explainPrepared(t, backend, readSlices, [][]byte{entry.Hash}, []int64{entry.Time()}, []int32{0}, sliceSize).reads(false, byKey)
	explainPrepared(t, backend, insertEntries, "{}", "{}", "{}", "{}", "{}", "{}", "{}", "{}", "{}").reads(false, byKey)
}

func checkBloom(t *testing.T, backend *Backend) {
	t.Helper()
	inOrder := func(node plan, sorted bool) {
		if node.Type != "Index Only Scan" || sorted {
			t.Fatalf("a bloom filter reads by %+v, sorted: %v", node, sorted)
		}
	}
	q := newStatement(store.Scan{PubsubTopic: messages.MailTopic, Bloom: make([]byte, messages.BloomSize), End: math.MaxInt64, Limit: planLimit})
	sql := q.sift(100)
	explainPrepared(t, backend, sql, q.args...).reads(false, inOrder)
	explainPrepared(t, backend, listMailTopics, -1, int64(math.MaxUint32), 100).reads(false, inOrder)
}

func TestEveryShapeIsOrderedByAnIndex(t *testing.T) {
	t.Parallel()
	url := pgtest.Start(t).NewDatabase(t)
	backend := open(t, url)
	young := planEntries(0, 10)
	storetest.Append(t, backend, young)
	check := func(vacuumed bool) {
		for _, scan := range shapes() {
			checkWalk(t, backend, scan, vacuumed)
		}
		checkLookUps(t, backend, young[0])
		checkBloom(t, backend)
	}
	check(false)
	pgtest.Exec(t, url, "VACUUM ANALYZE")
	check(false)
	storetest.Append(t, backend, planEntries(10, 12_000))
	pgtest.Exec(t, url, "VACUUM ANALYZE")
	check(true)
}
