package wire

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
)

// fussyDecode has the weaknesses of all clients at once: it fails on a known field
// of another type, a group, a tag or length over 32 bits, and a proof that is not a message.
func fussyDecode(encoded []byte, known map[uint64]uint64) bool {
	number := func(most int) (uint64, bool) {
		value, size := binary.Uvarint(encoded[:min(most, len(encoded))])
		encoded = encoded[max(size, 0):]
		return value, size > 0 && (most > 5 || value < 1<<32)
	}
	for len(encoded) > 0 {
		tag, ok := number(5)
		if kind, isKnown := known[tag>>3]; !ok || tag>>3 == 0 || isKnown && kind != tag&7 {
			return false
		}
		var size uint64
		switch tag & 7 {
		case 0:
			_, ok = number(10)
		case 1:
			size = 8
		case 2:
			size, ok = number(5)
		case 5:
			size = 4
		default:
			return false
		}
		if !ok || size > uint64(len(encoded)) {
			return false
		}
		if _, isKnown := known[21]; isKnown && tag>>3 == 21 && !fussyDecode(encoded[:size], proofTypes) {
			return false
		}
		encoded = encoded[size:]
	}
	return true
}

var (
	messageTypes = map[uint64]uint64{1: 2, 2: 2, 3: 0, 4: 1, 10: 0, 11: 2, 21: 2, 31: 0}
	proofTypes   = map[uint64]uint64{1: 2, 2: 2, 3: 2, 4: 2, 5: 2, 6: 2, 7: 2}
)

// drawFields makes fields that Go accepts, of any type and padded at will.
func drawFields(t *rapid.T, depth int) (encoded []byte) {
	varint := func(value uint64) {
		encoded = protowire.AppendVarint(encoded, value)
		if protowire.SizeVarint(value) <= 5 {
			for range rapid.SampledFrom([]int{0, 0, 0, 0, 1, 5}).Draw(t, "padding") {
				encoded[len(encoded)-1] |= 0x80
				encoded = append(encoded, 0)
			}
		}
	}
	for range rapid.IntRange(0, 4).Draw(t, "fields") {
		number := rapid.SampledFrom([]uint64{21, 11, 1, 2, 3, 4, 7, 8, 10, 31, 77, 1<<29 - 1, 1<<29 + 1}).Draw(t, "number")
		kind := rapid.SampledFrom([]uint64{2, 0, 1, 3, 5}).Draw(t, "type")
		varint(number<<3 | kind)
		switch kind {
		case 0:
			varint(rapid.Uint64().Draw(t, "value"))
		case 1:
			encoded = binary.LittleEndian.AppendUint64(encoded, rapid.Uint64().Draw(t, "value"))
		case 5:
			encoded = binary.LittleEndian.AppendUint32(encoded, rapid.Uint32().Draw(t, "value"))
		case 3:
			varint(number<<3 | 4)
		default:
			value := rapid.SliceOfN(rapid.Byte(), 0, 8).Draw(t, "bytes")
			if depth > 0 && rapid.Bool().Draw(t, "nested") {
				value = drawFields(t, depth-1)
			}
			varint(uint64(len(value)))
			encoded = append(encoded, value...)
		}
	}
	return encoded
}

func checkClean(t rapid.TB, input []byte) {
	m := &messages.WakuMessage{}
	if proto.Unmarshal(input, m) != nil {
		return
	}
	before := proto.CloneOf(m)
	clean := Clean(m)
	if encoded, err := proto.Marshal(clean); err != nil || !fussyDecode(encoded, messageTypes) {
		t.Fatalf("%x leaves as %x, on which a client fails: %v", input, encoded, err)
	}
	if !proto.Equal(m, before) || Clean(clean) != clean || messages.HashOf("/p", clean) != messages.HashOf("/p", m) {
		t.Fatalf("cleaning %v gave %v and left %v", before, clean, m)
	}
	if encoded, err := proto.Marshal(Modernize(m)); err != nil || !fussyDecode(encoded, messageTypes) {
		t.Fatalf("%x is taken in as %x, on which a client fails: %v", input, encoded, err)
	}
}

func TestACleanMessageDecodesInEveryClient(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			checkClean(t, drawFields(t, 1))
		}
	})
}

func FuzzClean(f *testing.F) {
	for _, seed := range []string{"\x58\x7f", "\x20\x01", "\xaa\x01\x02\xff\xff", "\xaa\x01\x02\x08\x7f", "\x63\x64", "\x62\x80\x80\x80\x80\x80\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) { checkClean(t, input) })
}

func TestCleaningKeepsAllThatIsHarmless(t *testing.T) {
	future := []byte("\x60\x01" + "\x6a\x02hi")
	m := &messages.WakuMessage{
		Payload: []byte("x"), ContentTopic: "/t", Version: 1, Timestamp: 2, Meta: []byte("m"), Ephemeral: true,
		RateLimitProof: []byte("\x0a\x01p" + "\x3a\x01i" + "\x40\x01"),
	}
	for i, fields := 0, m.ProtoReflect().Descriptor().Fields(); i < fields.Len(); i++ {
		if !m.ProtoReflect().Has(fields.Get(i)) {
			t.Fatalf("Clean and this test must learn the field %s", fields.Get(i).Name())
		}
	}
	m.ProtoReflect().SetUnknown(future)
	if Clean(m) != m {
		t.Error("a harmless message is copied")
	}
	harmful := proto.CloneOf(m)
	harmful.ProtoReflect().SetUnknown(slices.Concat(future[:2], []byte("\x58\x7f"), future[2:]))
	if got := Clean(harmful); !bytes.Equal(marshal(t, got), marshal(t, m)) {
		t.Errorf("got %v, want %v", got, m)
	}
}

func TestStoredHarmLeavesInNoDialect(t *testing.T) {
	entry := storedEntry("x")
	entry.Message.RateLimitProof = []byte("not a proof")
	entry.Message.ProtoReflect().SetUnknown([]byte("\x58\x7f" + "\x52\x04harm"))
	for name, dialect := range storeDialects {
		call := StoreCall{Dialect: dialect, ID: "id", Query: &messages.Query{ContentTopics: []string{"/a/1/b/c"}}}
		_, reply, _ := exchange(t, call, &messages.Page{Entries: []*messages.Entry{entry}}, nil)
		entries, _, err := call.Decode(reply)
		if err != nil || len(entries) != 1 || !proto.Equal(entries[0].Message, storedEntry("x").Message) {
			t.Errorf("%s: got %v, %v", name, entries, err)
		}
		if bytes.Contains(reply, []byte("harm")) || bytes.Contains(reply, []byte("proof")) {
			t.Errorf("%s: the reply is %q", name, reply)
		}
	}
}
