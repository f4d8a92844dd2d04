package relay

import (
	"encoding/binary"
	"slices"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// The fields of a GossipSub RPC. A peer skips those that it does not know.
const (
	subscriptionField protowire.Number = 1
	messageField      protowire.Number = 2
	controlField      protowire.Number = 3
	// pingField and pongField are nim-libp2p's. A pong repeats a ping, and so
	// proves that all before the ping was read.
	pingField protowire.Number = 60
	pongField protowire.Number = 61
	// limitField is our own, from the range for experiments: the sender's message limit, as a varint in bytes.
	limitField protowire.Number = 0x57414b
)

const (
	// envelope is room for all that a frame holds beside one message.
	envelope = 1 << 10
	// goFrameLimit is what go-libp2p-pubsub writes and reads unless it is told otherwise.
	goFrameLimit = 1 << 20
	// maxPing is the longest ping that nim-libp2p answers.
	maxPing = 63
)

func field(number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), value)
}

// eachField visits the length-delimited fields, and reports whether all was well formed and taken.
func eachField(encoded []byte, take func(protowire.Number, []byte) bool) bool {
	for len(encoded) > 0 {
		number, kind, size := protowire.ConsumeField(encoded)
		if size < 0 {
			return false
		}
		if kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(encoded)
			if value, _ := protowire.ConsumeBytes(encoded[tagSize:]); !take(number, value) {
				return false
			}
		}
		encoded = encoded[size:]
	}
	return true
}

func encode(m proto.Message) []byte {
	encoded, _ := proto.Marshal(m) // pubsub's messages have no required field, and no text that is checked
	return encoded
}

func messageFrame(topic string, data []byte) []byte {
	return encode(&pubsubpb.RPC{Publish: []*pubsubpb.Message{{Data: data, Topic: &topic}}})
}

func subscription(topic string, subscribe bool) []byte {
	return field(subscriptionField, encode(&pubsubpb.RPC_SubOpts{Topicid: &topic, Subscribe: &subscribe}))
}

func pingFrame(number uint64) []byte {
	return field(pingField, binary.BigEndian.AppendUint64(nil, number))
}

// helloFrames tell a peer our message limit and our topics.
func helloFrames(topics []string, messageLimit int) [][]byte {
	pieces := [][]byte{field(limitField, binary.AppendUvarint(nil, uint64(messageLimit)))}
	for _, topic := range topics {
		pieces = append(pieces, subscription(topic, true))
	}
	return pack(pieces, messageLimit)
}

// controlFrames splits a control message into as few frames as fit the limit.
func controlFrames(control *pubsubpb.ControlMessage, limit int) [][]byte {
	const wrapping, idSize = 16, len(messageID{}) + 2
	pieces := [][]byte{}
	add := func(piece *pubsubpb.ControlMessage) { pieces = append(pieces, encode(piece)) }
	for _, graft := range control.GetGraft() {
		add(&pubsubpb.ControlMessage{Graft: []*pubsubpb.ControlGraft{graft}})
	}
	for _, prune := range control.GetPrune() {
		add(&pubsubpb.ControlMessage{Prune: []*pubsubpb.ControlPrune{prune}})
	}
	idsThatFit := max((limit-envelope)/idSize, 1)
	for _, want := range control.GetIwant() {
		for ids := range slices.Chunk(want.GetMessageIDs(), idsThatFit) {
			add(&pubsubpb.ControlMessage{Iwant: []*pubsubpb.ControlIWant{{MessageIDs: ids}}})
		}
	}
	for _, have := range control.GetIhave() {
		for ids := range slices.Chunk(have.GetMessageIDs(), idsThatFit) {
			add(&pubsubpb.ControlMessage{Ihave: []*pubsubpb.ControlIHave{{TopicID: have.TopicID, MessageIDs: ids}}})
		}
	}
	frames := pack(pieces, limit-wrapping)
	for i, packed := range frames {
		frames[i] = field(controlField, packed)
	}
	return frames
}

// pack joins encoded fields into runs that are no longer than the limit.
func pack(pieces [][]byte, limit int) (runs [][]byte) {
	for _, piece := range pieces {
		if last := len(runs) - 1; last >= 0 && len(runs[last])+len(piece) <= limit {
			runs[last] = append(runs[last], piece...)
		} else {
			runs = append(runs, piece)
		}
	}
	return runs
}
