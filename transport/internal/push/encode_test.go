package push

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func frameOf(dialect messages.Dialect, id string, entry *messages.Entry) []byte {
	parcel := parcelOf(&messages.Push{Dialect: dialect, SubscriptionID: id, Body: Encode(dialect, entry)})
	return slices.Concat(parcel.Head, parcel.Body)
}

func TestPushesDecodeWithTheGeneratedCode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := rapid.StringN(0, -1, messages.MaxTopicSize).Draw(t, "id")
		entry := &messages.Entry{PubsubTopic: rapid.String().Draw(t, "pubsub topic"), Message: &messages.WakuMessage{
			Payload:      make([]byte, rapid.IntRange(0, 20_000).Draw(t, "size")),
			ContentTopic: rapid.String().Draw(t, "content topic"),
			Timestamp:    rapid.Int64Range(0, 4e9).Draw(t, "seconds") * 1e9,
		}}

		var current wire.FilterPush
		err := wire.ReadMessage(bytes.NewReader(frameOf(messages.Dialect_DIALECT_FILTER, id, entry)), wire.MaxMessageFrame, &current)
		if err != nil || !proto.Equal(&current, &wire.FilterPush{Message: entry.Message, PubsubTopic: &entry.PubsubTopic}) {
			t.Fatalf("got %v: %v", &current, err)
		}

		var legacy wire.LegacyFilterRPC
		err = wire.ReadMessage(bytes.NewReader(frameOf(messages.Dialect_DIALECT_LEGACY_FILTER, id, entry)), wire.MaxMessageFrame, &legacy)
		if err != nil || legacy.GetRequestId() != id || legacy.Request != nil || len(legacy.GetPush().GetMessages()) != 1 {
			t.Fatalf("got %v: %v", &legacy, err)
		}
		got := legacy.GetPush().GetMessages()[0]
		today := got.GetTimestamp()
		got.Timestamp = 0 // Modernize restores it from the old form.
		if today != entry.Message.Timestamp || !proto.Equal(wire.Modernize(got), entry.Message) {
			t.Fatalf("got %v at %d", got, today)
		}
	})
}

func TestEmptyPayloadIsOnTheWire(t *testing.T) {
	got := Encode(messages.Dialect_DIALECT_FILTER, &messages.Entry{PubsubTopic: "p", Message: &messages.WakuMessage{ContentTopic: "c"}})
	if want := "\x0a" + "\x0a\x05\x12\x01c\x0a\x00" + "\x12\x01p"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOtherDialectsHaveNoBody(t *testing.T) {
	for _, dialect := range []messages.Dialect{messages.Dialect_DIALECT_LOCAL, messages.Dialect_DIALECT_MAIL} {
		if body := Encode(dialect, &messages.Entry{}); body != nil {
			t.Errorf("%v: %q", dialect, body)
		}
	}
}

func TestProfiles(t *testing.T) {
	nwaku, nim := profile{loops: true, largest: nwakuLargest}, profile{window: nimWindow, largest: nwakuLargest}
	paced, unknown := profile{window: maxWindow, paced: true}, profile{window: nimWindow}
	for agent, want := range map[string]profile{
		"js-waku": {loops: true, hidesFailure: true, leavesOpen: true}, "wakurouter/1.0": {loops: true}, "light-peer": {window: maxWindow},
		"nwaku-v0.35.0": nwaku, "nwaku-v0.37.1-beta-3-g7d1c6a": nwaku, "nwaku-v1.0.0": nwaku, "logos-delivery-v0.38.1": nwaku, "logos-delivery": nwaku,
		"nwaku-v0.34.0": nim, "nwaku-v0.4": nim, "nwaku": nim, "nwaku-7d1c6a": nim, "nim-libp2p/0.0.1": nim,
		"go-waku": paced, "Go Waku v2 node": paced,
		"js-libp2p/0.38": unknown, "status-go": unknown, "": unknown,
	} {
		if got := profileOf(agent, nil); got != want {
			t.Errorf("%s: got %+v, want %+v", agent, got, want)
		}
	}
}

func TestTheOperatorsLongestRuleComesFirst(t *testing.T) {
	rules := map[string]string{"Go-Waku": Streams, "go-waku/2": Kept, "app": Paced}
	for agent, name := range map[string]string{"go-waku": Streams, "GO-WAKU/1": Streams, "go-waku/2.1": Kept, "apple": Paced} {
		if want, _ := profileNamed(name); profileOf(agent, rules) != want {
			t.Errorf("%s: got %+v, want %s", agent, profileOf(agent, rules), name)
		}
	}
	if got := profileOf("my app", rules); got != profileOf("my app", nil) {
		t.Errorf("a rule that does not match gives %+v", got)
	}
}
