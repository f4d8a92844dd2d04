package push

import (
	"encoding/binary"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// The fields of wire.FilterPush, wire.LegacyFilterRPC and messages.WakuMessage
// that are written by hand.
const (
	pushMessageField   = 1
	pushTopicField     = 2
	legacyIDField      = 1
	legacyPushField    = 3
	legacyMessageField = 1
	payloadField       = 1
)

// Encode returns the part of a push that all subscribers of a dialect share,
// for messages.Push.Body. It returns nil for a dialect that Link does not speak,
// and for a message that cannot be encoded, which Link then counts as lost.
func Encode(dialect messages.Dialect, entry *messages.Entry) []byte {
	if protocolOf(dialect) == "" {
		return nil
	}
	message, err := proto.Marshal(wire.Clean(entry.GetMessage()))
	if err != nil {
		return nil
	}
	if len(entry.GetMessage().GetPayload()) == 0 {
		message = appendField(message, payloadField, nil) // nwaku needs it even so.
	}
	if dialect == messages.Dialect_DIALECT_LEGACY_FILTER {
		message = wire.AppendOldTimestamp(message, entry.GetMessage())
		return appendField(nil, legacyPushField, appendField(nil, legacyMessageField, message))
	}
	return wire.Frame(appendField(appendField(nil, pushMessageField, message), pushTopicField, []byte(entry.GetPubsubTopic())))
}

// parcelOf completes the frame of a push. A legacy one begins with its
// subscription's request id.
func parcelOf(push *messages.Push) mux.Parcel {
	if push.Dialect != messages.Dialect_DIALECT_LEGACY_FILTER {
		return mux.Parcel{Body: push.Body}
	}
	idSize := protowire.SizeTag(legacyIDField) + protowire.SizeBytes(len(push.SubscriptionID))
	head := binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen32+idSize), uint64(idSize+len(push.Body)))
	head = protowire.AppendString(protowire.AppendTag(head, legacyIDField, protowire.BytesType), push.SubscriptionID)
	return mux.Parcel{Head: head, Body: push.Body}
}

func appendField(dst []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, number, protowire.BytesType), value)
}

func protocolOf(dialect messages.Dialect) string {
	switch dialect {
	case messages.Dialect_DIALECT_FILTER:
		return wire.FilterPushID
	case messages.Dialect_DIALECT_LEGACY_FILTER:
		return wire.LegacyFilterID
	default:
		return ""
	}
}
