package claim

import (
	"bytes"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/rlntest"
	"github.com/wakurouter/wakurouter/transport/rln/internal/groth16"
)

var hello = &messages.WakuMessage{Payload: []byte("hello"), ContentTopic: "/app/1/chat/proto", Timestamp: 1.8e18}

func testKey(t testing.TB) *groth16.Key {
	t.Helper()
	key, err := groth16.ParseKey((*[groth16.KeySize]byte)(rlntest.Key()))
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func decodeAndVerify(key *groth16.Key, encoded []byte) error {
	c, err := Decode(encoded)
	if err != nil {
		return err
	}
	return c.Verify(key, hello)
}

func TestPublicInputsAreZerokits(t *testing.T) {
	if got := signal(hello); got.Text(16) != "2c7f63c1337116e7c38e0d37b3b105ef8e0f6ee6f1e4b79164a83049330e0a52" {
		t.Errorf("the signal is %s", got.Text(16))
	}
	if got := externalNullifier(3_000_000); got.Text(16) != "21babf205f40b7c8279fa2aa30d2b24f2aac94598fe52f679aef52bc4c03e0ce" {
		t.Errorf("the external nullifier is %s", got.Text(16))
	}
}

func TestEveryByteOfAProofCounts(t *testing.T) {
	key, encoded := testKey(t), rlntest.Witness{Root: 1}.Prove(hello).Encode()
	if err := decodeAndVerify(key, encoded); err != nil {
		t.Fatal(err)
	}
	for i := range encoded {
		for _, bit := range []byte{1 << (i % 7), 0x80} { // the highest is a flag, in a point's last byte
			changed := bytes.Clone(encoded)
			if changed[i] ^= bit; decodeAndVerify(key, changed) == nil {
				t.Errorf("the proof passes with bit %#x of byte %d flipped", bit, i)
			}
		}
	}
}

func TestPointsWithEitherYVerify(t *testing.T) {
	key := testKey(t)
	for blinding := range int64(16) {
		if err := decodeAndVerify(key, rlntest.Witness{Root: 1, Blinding: blinding}.Prove(hello).Encode()); err != nil {
			t.Errorf("blinding %d: %v", blinding, err)
		}
	}
}

// FuzzDecode wants every claim to have one encoding, but for the order of its fields.
func FuzzDecode(f *testing.F) {
	key, proof := testKey(f), rlntest.Witness{Root: 1}.Prove(hello)
	honest, err := Decode(proof.Encode())
	if err != nil {
		f.Fatal(err)
	}
	f.Add(proof.Encode())
	f.Add(append(proof.Encode()[131:], proof.Encode()[:131]...))
	f.Add([]byte{0x0b, 0x0a, 0x01, 0x00, 0x0c})
	f.Fuzz(func(t *testing.T, encoded []byte) {
		c, err := Decode(encoded)
		if err != nil {
			return
		}
		word := func(element fr.Element) []byte {
			var w word
			fr.LittleEndian.PutElement(&w, element)
			return w[:]
		}
		epoch, size := epochWord(c.Epoch), 0
		for number, value := range (rlntest.Proof{nil, c.proof[:], word(c.Root), epoch[:], word(c.X), word(c.y), word(c.Nullifier), identifier[:]}) {
			var alone rlntest.Proof
			alone[number] = value
			if size += len(alone.Encode()); !bytes.Contains(encoded, alone.Encode()) {
				t.Errorf("field %d is not in its one form", number)
			}
		}
		if size != len(encoded) {
			t.Errorf("%d bytes hold a claim of %d", len(encoded), size)
		}
		passes := c.Verify(key, hello) == nil
		if c.proof = honest.proof; passes && *c != *honest {
			t.Errorf("forged %+v", c)
		}
	})
}
