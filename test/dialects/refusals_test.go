package dialects_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// reset stands, among refusal codes, for a stream that was reset.
const reset = math.MaxUint64

// refusalOf sends raw bytes, and returns how they were refused, or zero.
func (n *node) refusalOf(t *testing.T, d *dialect, raw []byte) uint64 {
	t.Helper()
	reply, err := n.exchange(t, d.protocolID, raw)
	if errors.Is(err, network.ErrReset) {
		return reset
	} else if err != nil {
		t.Fatal(err)
	}
	p := d.decode(t, reply)
	if p.refusal != 0 && (len(p.messages) > 0 || p.cursor != nil) {
		t.Errorf("a refusal carries %+v", p)
	}
	d.requireFields(t, reply)
	return p.refusal
}

// requireFields checks for the fields without which nwaku cannot decode a
// reply, and that a proto3 encoder would leave out when they are zero.
func (d *dialect) requireFields(t *testing.T, reply fields) {
	t.Helper()
	switch d {
	case v3:
		reply.require(t, "v3 response", 1, 10, 11)
		for _, item := range reply[20] {
			parse(t, item.bytes).require(t, "v3 entry", 1, 2, 3)
		}
	case beta4:
		reply.require(t, "HistoryRPC", 1, 3)
		response := parse(t, reply.get(3).bytes)
		response.require(t, "HistoryResponse", 3, 4)
		for _, cursor := range parse(t, response.get(3).bytes)[2] {
			parse(t, cursor.bytes).require(t, "Index", 1, 2, 3, 4)
		}
	}
}

func TestRepliesHoldTheFieldsThatNwakuNeeds(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.publish(t, message{pubsubTopic: pubsubTopics[0], contentTopic: "/t", payload: "no timestamp"})
	for _, d := range []*dialect{beta4, v3} {
		for _, topic := range []string{"/t", "/nothing"} {
			d.requireFields(t, n.mustAsk(t, d, d.body(query{contentTopics: []string{topic}})))
		}
	}
}

func TestBadInputGetsTheDialectsError(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--rate-limit", "off")
	m := message{pubsubTopics[0], "/t", "x", "", time.Now().UnixNano()}
	n.publish(t, m)
	var manyTopics []string
	for i := range 101 {
		manyTopics = append(manyTopics, fmt.Sprint("/t", i))
	}
	for d, want := range map[*dialect]uint64{november: reset, april: reset, beta3: 1, beta4: 1, v3: 400} {
		request := func(q query) []byte { return frame(requestID, d.body(q)) }
		good := request(query{contentTopics: []string{"/t"}})
		cases := map[string][]byte{
			"unknown cursor":  request(query{cursor: d.index(message{}.hash(), m.timestamp)}),
			"short cursor":    request(query{cursor: d.index(m.digest()[:31], m.timestamp)}),
			"long cursor":     request(query{cursor: d.index(append(m.digest(), 0), m.timestamp)}),
			"garbled cursor":  request(query{cursor: []byte{0xff}}),
			"too many topics": request(query{contentTopics: manyTopics}),
			"empty topic":     request(query{contentTopics: []string{""}}),
			"long topic":      request(query{contentTopics: []string{strings.Repeat("t", 513)}}),
			"topic not UTF-8": request(query{contentTopics: []string{"/\xff"}}),
			"empty frame":     frame(),
			"undecodable":     frame([]byte{0xff, 0xff, 0xff}),
			"truncated":       good[:len(good)-1],
			"oversized":       protowire.AppendVarint(nil, 1<<30),
		}
		if !d.isBeta2() {
			cases["reversed range"] = request(query{start: m.timestamp + 1e6, end: m.timestamp})
			cases["negative end"] = request(query{end: -1})
		}
		switch d {
		case v3:
			cases["short hash"] = frame(requestID, nested(20, m.hash()[:31]))
			cases["too many hashes"] = frame(requestID, slices.Repeat(nested(20, m.hash()), 1001))
			cases["range of the wrong type"] = frame(requestID, double(12, 1))
		case november:
			cases["negative page size"] = request(query{pageSize: math.MaxUint64})
			cases["unknown direction"] = frame(requestID, nested(2, nested(3, varint(3, 2))))
		default:
			cases["no query"] = frame(requestID)
			cases["unknown direction"] = frame(requestID, nested(2, nested(4, varint(3, 2))))
			cases["cursor at another time"] = request(query{cursor: d.index(m.digest(), m.timestamp-5e9)})
			cases["cursor at the end of time"] = request(query{cursor: d.index(m.digest(), math.MaxInt64)})
			cases["cursor before all time"] = request(query{cursor: d.index(m.digest(), math.MinInt64)})
		}
		for name, raw := range cases {
			t.Run(d.name+"/"+name, func(t *testing.T) {
				if got := n.refusalOf(t, d, raw); got != want {
					t.Errorf("got refusal %d, want %d", got, want)
				}
			})
		}
		if got := n.refusalOf(t, d, good); got != 0 {
			t.Errorf("%s: a good request after the bad ones gets %d", d.name, got)
		}
	}
}

func TestANodeWithoutHistoryIsNeverAnEmptyArchive(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--store", "off")
	for _, d := range dialects {
		if reply, err := n.exchange(t, d.protocolID, frame(requestID, d.body(query{}))); err == nil && d.decode(t, reply).refusal == 0 {
			t.Errorf("%s: got %v", d.name, reply)
		}
	}
}

func TestRateLimitInEveryDialect(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--rate-limit", "store:1/1h")
	n.page(t, v3, query{})
	for d, want := range map[*dialect]uint64{november: reset, april: reset, beta3: reset, beta4: 429, v3: 429} {
		if got := n.refusalOf(t, d, frame(requestID, d.body(query{}))); got != want {
			t.Errorf("%s: got refusal %d, want %d", d.name, got, want)
		}
	}
}

func TestExpiredCursorIsRefused(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--rate-limit", "off", "--retention-messages", "1")
	now := time.Now().UnixNano()
	n.publish(t, message{pubsubTopics[0], "/t", "old", "", now - 1e9})
	cursors := map[*dialect][]byte{v3: message{pubsubTopics[0], "/t", "old", "", now - 1e9}.hash()}
	for _, d := range []*dialect{november, april, beta3, beta4} {
		cursors[d] = n.page(t, d, query{}).cursor
	}
	n.publish(t, message{pubsubTopics[0], "/t", "new", "", now})
	harness.Eventually(t, "the old message is trimmed", func() bool { return len(n.page(t, v3, query{}).messages) == 1 })
	for d, cursor := range cursors {
		if n.refusalOf(t, d, frame(requestID, d.body(query{forward: true, cursor: cursor}))) == 0 {
			t.Errorf("%s takes the cursor", d.name)
		}
	}
}
