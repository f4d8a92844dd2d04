package wire

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// Go's protobuf refuses a whole frame for one string that is not UTF-8, and nwaku stores
// topics that are not. These decoders let them through, so that one row cannot void its page.

const (
	contentTopicField                = 2
	itemMessageField, itemTopicField = 2, 3
	itemsField                       = 20
)

func decodeStored(encoded []byte) (*messages.WakuMessage, error) {
	message := new(messages.WakuMessage)
	return message, decodeAround(encoded, message, func(f field) (bool, error) {
		if f.number == contentTopicField {
			message.ContentTopic = string(f.value)
		}
		return f.number == contentTopicField, nil
	})
}

func decodeItem(encoded []byte) (*StoreResponse_Item, error) {
	item := new(StoreResponse_Item)
	return item, decodeAround(encoded, item, func(f field) (taken bool, err error) {
		switch f.number {
		case itemMessageField:
			item.Message, err = decodeStored(f.value)
		case itemTopicField:
			item.PubsubTopic = new(string(f.value))
		default:
			return false, nil
		}
		return true, err
	})
}

func decodeResponse(encoded []byte) (*StoreResponse, error) {
	response := new(StoreResponse)
	return response, decodeAround(encoded, response, func(f field) (bool, error) {
		if f.number != itemsField {
			return false, nil
		}
		item, err := decodeItem(f.value)
		response.Items = append(response.Items, item)
		return true, err
	})
}

// decodeAround is Decode. If that fails it tries again, and first offers each field of bytes to take.
func decodeAround(encoded []byte, m proto.Message, take func(field) (taken bool, err error)) error {
	failure := Decode(encoded, m)
	if failure == nil {
		return nil
	}
	proto.Reset(m)
	left := len(encoded)
	for f := range fieldsOf(encoded) {
		var taken bool
		var err error
		if f.kind == protowire.BytesType {
			taken, err = take(f)
		}
		if !taken {
			err = proto.UnmarshalOptions{Merge: true}.Unmarshal(f.encoded, m)
		}
		if err != nil {
			return failure
		}
		left -= len(f.encoded)
	}
	if left > 0 {
		return failure
	}
	return nil
}
