package client

import (
	"flag"
	"fmt"
	"iter"
	"slices"
	"testing"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line is parsed later, and outranks it
	goleak.VerifyTestMain(m)
}

func TestSeenIsExactPastItsHorizon(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, added := newSeen(rapid.IntRange(1, 8).Draw(t, "capacity")), map[position]bool{}
		for _, id := range rapid.SliceOfN(rapid.Byte(), 0, 100).Draw(t, "messages") {
			p := position{time: 1 + int64(id/8), hash: messages.Hash{id}}
			unsure := s.mayHaveForgotten(p)
			if isNew := s.add(p); isNew != !added[p] && (!isNew || !unsure) {
				t.Fatalf("%v: new %v, but added before %v", id, isNew, added[p])
			}
			if added[p] = true; len(s.hashes) > s.capacity || len(s.order) != len(s.hashes) {
				t.Fatalf("it holds %d and %d of %d", len(s.hashes), len(s.order), s.capacity)
			}
		}
	})
}

func TestMergeGivesTheUnionInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		forward := rapid.Bool().Draw(t, "forward")
		inOrder := func(a, b *messages.Entry) int { return compareEntries(a, b, forward) }
		var union []*messages.Entry
		var histories []iter.Seq2[*messages.Entry, error]
		for _, ids := range rapid.SliceOfN(rapid.SliceOfDistinct(rapid.IntRange(0, 40), rapid.ID), 1, 4).Draw(t, "nodes") {
			var held []*messages.Entry
			for _, id := range ids { // pairs differ only in pubsub topic, and eights share a time
				held = append(held, messages.NewEntry(fmt.Sprint(id%2), &messages.WakuMessage{Payload: []byte{byte(id / 2)}, Timestamp: 1 + int64(id/8)}, 0))
			}
			slices.SortFunc(held, inOrder)
			union = append(union, held...)
			histories = append(histories, func(yield func(*messages.Entry, error) bool) {
				for i := 0; i < len(held) && yield(held[i], nil); {
					i++
				}
			})
		}
		same := func(a, b *messages.Entry) bool { return proto.Equal(a, b) }
		slices.SortFunc(union, inOrder)
		var merged []*messages.Entry
		for entry, err := range Merge(forward, histories...) {
			if err != nil {
				t.Fatal(err)
			}
			merged = append(merged, entry)
		}
		if want := slices.CompactFunc(union, same); !slices.EqualFunc(merged, want, same) {
			t.Fatalf("got %v, want %v", merged, want)
		}
	})
}

func FuzzParseAddress(f *testing.F) {
	const id = "/p2p/16Uiu2HAmPLe7Mzm8TsYUubgCAW1aJoeFScxrLj8ppHFivPo97bUZ"
	for _, seed := range []string{"/ip4/127.0.0.1/tcp/1", "/dns4/a.invalid/tcp/443/tls/sni/b/ws/http-path/a%2Fb", "/ip6/::1/tcp/1/wss"} {
		f.Add(seed + id)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := parseAddress(text); err == nil && (a.host == "" || a.port == "" || a.node.Validate() != nil) {
			t.Fatalf("%q gave %+v", text, a)
		}
	})
}

func FuzzWhatANodeSends(f *testing.F) {
	message := &messages.WakuMessage{Payload: []byte("hi"), ContentTopic: "chat", Timestamp: 1}
	for _, seed := range []proto.Message{
		&wire.FilterPush{Message: message, PubsubTopic: new("t")},
		&wire.LegacyFilterRPC{RequestId: new("a:t"), Push: &wire.LegacyFilterRPC_Push{Messages: []*messages.WakuMessage{message}}},
		&wire.Metadata{ClusterId: new(uint32(1)), Shards: []uint32{0, 1 << 20}},
	} {
		frame, _ := proto.Marshal(seed)
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		for _, decode := range []pushDecoder{decodePush, decodeLegacyPush} {
			if _, pushed, _ := decode(frame); slices.Contains(pushed, nil) {
				t.Fatal("a push without a message was passed on")
			}
		}
		var metadata wire.Metadata
		if wire.Decode(frame, &metadata) == nil {
			if topic, err := newLayout(&metadata, 0).pubsubTopic("", "/app/1/chat/proto"); err != nil || topic == "" {
				t.Fatalf("%v gave %q, %v", &metadata, topic, err)
			}
		}
	})
}
