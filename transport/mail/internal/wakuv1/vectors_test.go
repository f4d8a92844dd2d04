package wakuv1

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/wakurouter/wakurouter/messages"
)

// The bytes in this file are what status-go v0.78.0 puts on the wire.

const (
	inboxKey       = "765df27c0765526f920ba742ff4b9452bb0064e016435ffccd81186aa6feaae8"
	lightStatusV1  = "e0ca80883ec0c6f7a0b5ed8dc20201c20380c504c3808080c205c0c506c3808080"
	lightStatusV0  = "dc80daca30883ec0c6f7a0b5ed8dc23201c23380c534c3808080c235c0"
	requestPayload = "d6845f5e1000845f5f618080c584010203048203e88001"
	requestHash    = "a338e8ddcbeac5913013880443433173e338ac52019a3ce0be67a5be6c0e624a"
	sealedRequest  = "f885845f5f61b2328400000000b8778964f51588c03668aea33c880268b8abfba7da95cdbe86b853c0da7562d6cfa7573870fe7b457e05d5079abba8" +
		"a78f754715a91ba439d649424b52da53693ac3ce977292f32d89f6e7e2bad879e8a930131e290e590282032e7f33d0e3eac2fb83a7848a7e43b0e00cb825195e10e74bd04b3a5c2abdcf80"
)

var (
	ones         = strings.Repeat("11", 32)
	plainRequest = "f6a0" + ones + "845f5e1000845f5f61808203e88080c58401020304"
)

func unhex(t testing.TB, digits string) []byte {
	t.Helper()
	decoded, err := hex.DecodeString(digits)
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func wantHex(t *testing.T, what string, got []byte, want string) {
	t.Helper()
	if hex.EncodeToString(got) != want {
		t.Errorf("%s is %x, want %s", what, got, want)
	}
}

func openAccess(t testing.TB) Access {
	t.Helper()
	identity, err := crypto.HexToECDSA(ones)
	if err != nil {
		t.Fatal(err)
	}
	return Access{Key: NewSymmetricKey([32]byte(unhex(t, inboxKey))), Public: true, Identity: identity}
}

func TestEnvelopeVectors(t *testing.T) {
	for _, v := range []struct {
		rlp, hash string
		pow       float64
	}{
		{"cf8001840000000084deadbeef820114", "300e63ed3c7a65d646006bd8f92ed35851ac71038f39912186f66bcb8003413f", 256.0 / 13},
		{"d08001840000000084deadbeef830186a0", "660f65a268e219b51aa55347adab435ffa14835a64d247a72bc2ef88cae6dc58", 1.0 / 13},
	} {
		e, err := ViewEnvelope(unhex(t, v.rlp))
		if err != nil {
			t.Fatal(err)
		}
		hash := Hash(e.Encode())
		wantHex(t, "encoding", e.Encode(), v.rlp)
		wantHex(t, "hash", hash[:], v.hash)
		if !e.Proves(v.pow*0.999, 0) || e.Proves(v.pow*1.001, 0) || e.Proves(v.pow*0.999, 1) {
			t.Errorf("the work of %s is not %v", v.rlp, v.pow)
		}
	}
}

func TestBloomVectors(t *testing.T) {
	for topic, set := range map[Topic]map[int]byte{
		{0x00, 0x00, 0xff, 0x06}: {0: 0x01, 32: 0x01, 63: 0x80},
		{0xaa, 0xbb, 0xcc, 0xdd}: {23: 0x08, 53: 0x04, 57: 0x10},
		{0x01, 0x02, 0x03, 0x00}: {0: 0x0e},
	} {
		want := make([]byte, messages.BloomSize)
		for i, b := range set {
			want[i] = b
		}
		if got := BloomOf(topic); !bytes.Equal(got, want) || !messages.BloomMatches(got, topic) {
			t.Errorf("bloom of %x is %x, want %x", topic, got, want)
		}
	}
	if goVariant := append([]byte{0x08}, make([]byte, 63)...); !messages.BloomMatches(goVariant, Topic{1, 2, 3, 0}) {
		t.Error("status-go's bloom filter for 01020300 does not match it")
	}
}

func TestStatusVectors(t *testing.T) {
	light := Status{PoW: new(0.000002), Interest: &Interest{Topics: []Topic{}}, Light: new(true), Confirmations: new(false)}
	server := Status{PoW: new(0.000002), Interest: new(Everything()), Light: new(false), Confirmations: new(true)}
	serverOptions := "ca80883ec0c6f7a0b5ed8df84301b840" + strings.Repeat("ff", 64) + "c20280c20301"
	for _, v := range []struct {
		version uint
		body    string
		want    Status
	}{
		{1, lightStatusV1, light},
		{0, lightStatusV0, light},
		{1, "f862" + serverOptions + "c504c3808080c506c3808080", server},
		{1, "c0", Status{}},
		{1, "c9c26301c20180c20201", Status{Interest: new(Everything()), Light: new(true)}}, // an unknown key, an empty bloom
	} {
		if got, err := DecodeStatus(v.version, unhex(t, v.body)); err != nil || !reflect.DeepEqual(got, v.want) {
			t.Errorf("%s decodes to %+v, %v", v.body, got, err)
		}
	}
	// Ours are theirs without the rate limits.
	wantHex(t, "server status", server.Encode(1), "f856"+serverOptions)
	wantHex(t, "light status", light.Encode(0), "d680d4ca30883ec0c6f7a0b5ed8dc23201c23380c235c0")
	wantHex(t, "PoW 0.2", Status{PoW: new(0.2)}.Encode(1), "cbca80883fc999999999999a")
	wantHex(t, "PoW 0.002", Status{PoW: new(0.002)}.Encode(1), "cbca80883f60624dd2f1a9fc")

	for version, v := range []struct {
		body  string
		topic Topic
	}{{"c8c735c584fd61b80f", Topic{0xfd, 0x61, 0xb8, 0x0f}}, {"c8c705c58465a50788", Topic{0x65, 0xa5, 0x07, 0x88}}} {
		want := Status{Interest: &Interest{Topics: []Topic{v.topic}}}
		wantHex(t, "update", want.EncodeUpdate(uint(version)), v.body)
		if got, err := DecodeStatusUpdate(uint(version), unhex(t, v.body)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s decodes to %+v, %v", v.body, got, err)
		}
	}
}

func TestRequestVectors(t *testing.T) {
	want := Request{
		Dialect: StatusDialect, Lower: 1600000000, Upper: 1600086400, Limit: 1000,
		Interest: Interest{Topics: []Topic{{1, 2, 3, 4}}, Bloom: []byte{}}, Cursor: []byte{},
	}
	for body, id := range map[string]string{sealedRequest: requestHash, plainRequest: ones} {
		want.ID = messages.Hash(unhex(t, id))
		if got, err := openAccess(t).DecodeRequest(unhex(t, body)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s decodes to %+v, %v", body, got, err)
		}
	}
	want.ID = messages.Hash(unhex(t, ones))
	wantHex(t, "plain request", want.EncodePlain(), plainRequest)
	wantHex(t, "payload", want.EncodePayload(), requestPayload)

	// Signatures are deterministic, so ours must be the one inside the envelope.
	envelope, _ := ViewEnvelope(unhex(t, sealedRequest))
	theirs, _ := openAccess(t).Key.decrypt(envelope.Data)
	signer, _ := crypto.HexToECDSA(strings.Repeat("00", 31) + "01")
	if ours, err := Sign(Frame(want.EncodePayload(), []byte{0}), signer); err != nil || !bytes.Equal(ours, theirs) {
		t.Errorf("signed frame is %x, %v, want %x", ours, err, theirs)
	}
}

func TestReplyVectors(t *testing.T) {
	id, twos, cursor := messages.Hash(unhex(t, ones)), strings.Repeat("22", 32), strings.Repeat("33", 36)
	more := Completion{ID: id, LastEnvelope: messages.Hash(unhex(t, twos)), Cursor: unhex(t, cursor)}
	for _, v := range []struct {
		completion Completion
		dialect    Dialect
		body       string
	}{
		{more, StatusDialect, "b864" + ones + twos + cursor},
		{more, SpecDialect, "f867a0" + ones + "a0" + twos + "a4" + cursor},
		{Completion{ID: id, Cursor: []byte{}}, StatusDialect, "b840" + ones + strings.Repeat("00", 32)},
		{Completion{ID: id, Failure: "no"}, StatusDialect, "a84552524f523d" + ones + "6e6f"},
	} {
		wantHex(t, "completion", v.completion.Encode(v.dialect), v.body)
		if got, err := DecodeCompletion(unhex(t, v.body)); err != nil || !reflect.DeepEqual(got, v.completion) {
			t.Errorf("%s decodes to %+v, %v", v.body, got, err)
		}
	}
	wantHex(t, "message response", Confirmation{Batch: id}.Encode(), "e401e2a0"+ones+"c0")
	wantHex(t, "batch ack", Confirmation{Batch: id}.EncodeAck(), "a0"+ones)
}
