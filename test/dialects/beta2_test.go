package dialects_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

func TestBeta2LayoutsAreToldApartByTheirBytes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	// Each is sent earlier than the one before, and beta2 goes by arrival.
	now := time.Now().UnixNano()
	n.publish(t, message{pubsubTopics[0], "/a", "1", "", now - 1e9})
	n.publish(t, message{pubsubTopics[1], "/b", "2", "", now - 2e9})
	n.publish(t, message{pubsubTopics[0], "/a", "3", "", now - 3e9})
	one, directionOne := varint(1, 1), varint(3, 1)
	const isFloat, isDouble = protowire.Fixed32Type, protowire.Fixed64Type
	for _, c := range []struct {
		name      string
		query     [][]byte
		want      []string
		timeType  protowire.Type
		direction uint64
	}{
		{"November: topic", [][]byte{text(2, "/a")}, []string{"1", "3"}, isFloat, 0},
		{"November: 0 is forward", [][]byte{text(2, "/a"), text(2, "/b"), nested(3, one)}, []string{"1"}, isFloat, 0},
		{"November: 1 is backward", [][]byte{text(2, "/a"), nested(3, one, directionOne)}, []string{"3"}, isFloat, 1},
		{"November: paging alone", [][]byte{nested(3, one)}, []string{"1"}, isFloat, 0},
		{"November: empty paging alone", [][]byte{nested(3)}, []string{"1", "2", "3"}, isFloat, 0},
		{"November: empty cursor", [][]byte{text(2, "/b"), nested(3, nested(2))}, []string{"2"}, isFloat, 0},
		{"April: filter", [][]byte{nested(2, text(1, "/a"))}, []string{"1", "3"}, isDouble, 0},
		{"April: pubsub topic alone", [][]byte{text(3, pubsubTopics[1])}, []string{"2"}, isDouble, 0},
		{"April: 0 is backward", [][]byte{nested(4, one)}, []string{"3"}, isDouble, 0},
		{"April: 1 is forward", [][]byte{nested(2, text(1, "/a")), nested(4, one, directionOne)}, []string{"1"}, isDouble, 1},
		{"April: zero values written out", [][]byte{text(3, ""), nested(4, one, nested(2, nested(1, make([]byte, 32)), double(2, 0)), varint(3, 0))}, []string{"3"}, isDouble, 0},
		{"empty query", nil, []string{"1", "2", "3"}, isDouble, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			reply := n.mustAsk(t, april, nested(2, c.query...))
			if got := payloads(april.decode(t, reply).messages); !slices.Equal(got, c.want) {
				t.Errorf("got %v, want %v", got, c.want)
			}
			response := parse(t, reply.get(3).bytes)
			info := parse(t, response.get(3).bytes)
			received := parse(t, info.get(2).bytes).get(2)
			if received.kind != c.timeType || info.get(3).number != c.direction || len(response[4]) > 0 {
				t.Errorf("got paging %v with time %v and error %v", info, received, response[4])
			}
			at, slack := math.Float64frombits(received.number), 0.001
			if c.timeType == isFloat {
				at, slack = float64(math.Float32frombits(uint32(received.number))), 128
			}
			if at < seconds(now)-slack || at > seconds(time.Now().UnixNano())+slack {
				t.Errorf("receive time %f is not between %f and now", at, seconds(now))
			}
		})
	}
}

func TestAprilIndexHoldsTheSpecifiedDigest(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	m := message{pubsubTopic: pubsubTopics[0], contentTopic: "/a", payload: "1"}
	n.publish(t, m)
	if got := parse(t, n.page(t, april, query{}).cursor).get(1).bytes; !slices.Equal(got, m.digest()) {
		t.Errorf("got %x, want %x", got, m.digest())
	}
}

func TestOldDialectsGetTheTimestampAsADouble(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	sent := time.Now().Truncate(time.Second).Add(250 * time.Millisecond).UnixNano()
	n.publish(t, message{pubsubTopics[0], "/a", "1", "", sent})
	for _, d := range []*dialect{november, april, beta3} {
		response := parse(t, n.mustAsk(t, d, d.body(query{})).get(3).bytes)
		if got := math.Float64frombits(parse(t, response.get(2).bytes).get(4).number); got != seconds(sent) {
			t.Errorf("%s: got %f, want %f", d.name, got, seconds(sent))
		}
	}
}
