package wakuv1

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// FuzzUnpack holds our decoder to go-ethereum's, which clients use.
func FuzzUnpack(f *testing.F) {
	f.Add(list(unhex(f, sealedRequest), unhex(f, "cf8001840000000084deadbeef820114")))
	f.Add(list(unhex(f, "ca80018400000000810180"))) // a byte that should stand for itself
	f.Add(list())
	f.Fuzz(func(t *testing.T, body []byte) {
		ours, err := Unpack(body)
		var theirs []Envelope
		if theirErr := rlp.DecodeBytes(body, &theirs); (err == nil) != (theirErr == nil) && len(theirs) <= MaxEnvelopes {
			t.Fatalf("we say %v, and go-ethereum says %v", err, theirErr)
		}
		for i, e := range ours {
			if !bytes.Equal(e.RLP, e.Encode()) || !bytes.Equal(e.RLP, theirs[i].Encode()) {
				t.Fatalf("%x does not come back byte for byte", e.RLP)
			}
		}
	})
}

func FuzzStatus(f *testing.F) {
	f.Add(false, unhex(f, lightStatusV0))
	f.Add(true, unhex(f, lightStatusV1))
	f.Add(true, Status{Interest: &Interest{Bloom: BloomOf(Topic{1})}}.Encode(1))
	f.Fuzz(func(t *testing.T, isV1 bool, body []byte) {
		var version uint
		if isV1 {
			version = 1
		}
		status, err := DecodeStatus(version, body)
		if err != nil {
			return
		}
		if again, err := DecodeStatus(version, status.Encode(version)); err != nil || !reflect.DeepEqual(again, status) {
			t.Fatalf("%+v came back as %+v, %v", status, again, err)
		}
	})
}

// FuzzRequest tries its input as the packet, as the frame inside an envelope and
// as the payload inside that: encryption would keep a fuzzer out of the last two.
func FuzzRequest(f *testing.F) {
	f.Add(unhex(f, plainRequest))
	f.Add(unhex(f, sealedRequest))
	f.Add(unhex(f, requestPayload))
	f.Add(Frame(unhex(f, requestPayload), nil))
	f.Add(list(number(uint32(1)), number(uint32(2)), blob(BloomOf()), number(uint32(3)), blob(make([]byte, cursorSize))))
	access := openAccess(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		seal := func(frame []byte) []byte { return Envelope{Data: access.Key.Encrypt(frame)}.Encode() }
		for _, body := range [][]byte{input, seal(input), seal(Frame(input, nil))} {
			request, err := access.DecodeRequest(body)
			if err != nil {
				continue
			}
			query := request.Query()
			if err := query.Validate(); err != nil || query.GetLimit() == 0 || query.GetLimit() > messages.MaxMailPageSize {
				t.Fatalf("%x gives the query %v: %v", body, query, err)
			}
		}
		locked := Access{Key: NewSymmetricKey([32]byte{1}), Identity: access.Identity}
		if _, err := locked.DecodeRequest(input); err == nil {
			t.Fatalf("%x was accepted without the key", input)
		}
	})
}

func FuzzReplies(f *testing.F) {
	f.Add(Completion{Cursor: make([]byte, cursorSize)}.Encode(StatusDialect))
	f.Add(Completion{Cursor: make([]byte, cursorSize)}.Encode(SpecDialect))
	f.Add(Completion{Failure: "no"}.Encode(StatusDialect))
	f.Add(Confirmation{Refusals: []Refusal{{Code: RefusedForTime, Text: "late"}}}.Encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		if c, err := DecodeCompletion(body); err == nil {
			if again, err := DecodeCompletion(c.Encode(SpecDialect)); err != nil || again.ID != c.ID || !bytes.Equal(again.Cursor, c.Cursor) {
				t.Fatalf("%+v came back as %+v, %v", c, again, err)
			}
		}
		if c, err := DecodeConfirmation(body); err == nil {
			if again, err := DecodeConfirmation(c.Encode()); err != nil || again.Batch != c.Batch || len(again.Refusals) != len(c.Refusals) {
				t.Fatalf("%+v came back as %+v, %v", c, again, err)
			}
		}
	})
}
