// Package rlntest has what tests of RLN need in place of a member and a blockchain. It
// shares no code with the validator.
package rlntest

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"golang.org/x/crypto/sha3"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

// Identifier is the standard one, and Epoch the length that Prove assumes.
const (
	Identifier = "rln/waku-rln-relay/v2.0.0"
	Epoch      = 10 * time.Minute
)

var order = fr.Modulus()

// The secrets behind the tests' key. Whoever knows them can prove anything.
var (
	alpha, beta, gamma, delta = hash("alpha"), hash("beta"), hash("gamma"), hash("delta")
	weights                   = []*big.Int{hash("one"), hash("y"), hash("root"), hash("nullifier"), hash("x"), hash("external")}
)

// Key returns the tests' verifying key, as arkworks would write it.
func Key() []byte {
	key := slices.Concat(g1(alpha, false), g2(beta, false), g2(gamma, false), g2(delta, false))
	key = binary.LittleEndian.AppendUint64(key, uint64(len(weights)))
	for _, weight := range weights {
		key = append(key, g1(weight, false)...)
	}
	return key
}

// KeyFile writes Key to a file, and returns its name and its SHA-256 in hex.
func KeyFile(t testing.TB) (name, sum string) {
	t.Helper()
	name = filepath.Join(t.TempDir(), "verifying-key.bin")
	if err := os.WriteFile(name, Key(), 0o600); err != nil {
		t.Fatal(err)
	}
	return name, fmt.Sprintf("%x", sha256.Sum256(Key()))
}

// Proof has the fields of a RateLimitProof, by their numbers.
type Proof [8][]byte

// The fields of a Proof.
const (
	PointsField = iota + 1
	RootField
	EpochField
	XField
	YField
	NullifierField
	IdentifierField
)

// Encode leaves out the fields that are nil.
func (p Proof) Encode() (encoded []byte) {
	for number, value := range p {
		if value != nil {
			encoded = protowire.AppendBytes(protowire.AppendTag(encoded, protowire.Number(number), protowire.BytesType), value)
		}
	}
	return encoded
}

// Witness is what a member would choose or know. Small numbers stand for roots.
type Witness struct {
	Root int64
	// MessageID decides the nullifier, together with the epoch.
	MessageID int64
	// Blinding makes another proof of the same statement.
	Blinding int64
	// Epoch is that of the message's timestamp, if zero.
	Epoch uint64
	// Identifier is the standard one, if empty.
	Identifier string
	// OldRule proves as nwaku did before v0.38.
	OldRule bool
}

// Prove returns a proof of the message that is valid under Key.
func (w Witness) Prove(m *messages.WakuMessage) Proof {
	if w.Epoch == 0 {
		w.Epoch = uint64(m.Timestamp / int64(Epoch))
	}
	if w.Identifier == "" {
		w.Identifier = Identifier
	}
	epoch, identifier := word(new(big.Int).SetUint64(w.Epoch)), append([]byte(w.Identifier), make([]byte, 32-len(w.Identifier))...)
	external := poseidon(hash(string(epoch)), hash(string(identifier)))
	if w.OldRule {
		external = poseidon(number(epoch), number(identifier))
	}
	x := hash(string(m.Payload) + m.ContentTopic + string(binary.LittleEndian.AppendUint64(nil, uint64(m.Timestamp))))
	root, nullifier := big.NewInt(w.Root), times(external, hash(big.NewInt(w.MessageID).String()))
	y := plus(times(x, nullifier), hash("member"))

	weighed := new(big.Int)
	for i, input := range []*big.Int{big.NewInt(1), y, root, nullifier, x, external} {
		weighed = plus(weighed, times(input, weights[i]))
	}
	// a b = alpha beta + weighed gamma + c delta
	a, b := plus(x, big.NewInt(w.Blinding)), plus(y, big.NewInt(w.Blinding))
	c := times(plus(times(a, b), new(big.Int).Neg(plus(times(alpha, beta), times(weighed, gamma)))), inverse(delta))
	return Proof{nil, slices.Concat(g1(a, true), g2(b, true), g1(c, true)), word(root), epoch, word(x), word(y), word(nullifier), identifier}
}

// Attach gives the message its proof, and returns it.
func (w Witness) Attach(m *messages.WakuMessage) *messages.WakuMessage {
	m.RateLimitProof = w.Prove(m).Encode()
	return m
}

// Unreduced returns a field's value plus the field's order, which is the same element.
func Unreduced(value []byte) []byte { return word(new(big.Int).Add(number(value), order)) }

func g1(scalar *big.Int, compressed bool) []byte {
	p := new(bn254.G1Affine).ScalarMultiplicationBase(scalar)
	return point(p.Marshal(), p.Y.LexicographicallyLargest(), compressed)
}

func g2(scalar *big.Int, compressed bool) []byte {
	p := new(bn254.G2Affine).ScalarMultiplicationBase(scalar)
	return point(p.Marshal(), p.Y.LexicographicallyLargest(), compressed)
}

func point(bigEndian []byte, hasLargerY, compressed bool) []byte {
	encoded := reversed(bigEndian[:len(bigEndian)/2])
	if !compressed {
		encoded = append(encoded, reversed(bigEndian[len(bigEndian)/2:])...)
	}
	if hasLargerY {
		encoded[len(encoded)-1] |= 0x80
	}
	return encoded
}

func hash(text string) *big.Int {
	keccak := sha3.NewLegacyKeccak256()
	keccak.Write([]byte(text))
	return reduced(number(keccak.Sum(nil)))
}

func reversed(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}

func word(n *big.Int) []byte       { return reversed(n.FillBytes(make([]byte, 32))) }
func number(word []byte) *big.Int  { return new(big.Int).SetBytes(reversed(word)) }
func reduced(n *big.Int) *big.Int  { return new(big.Int).Mod(n, order) }
func plus(a, b *big.Int) *big.Int  { return reduced(new(big.Int).Add(a, b)) }
func times(a, b *big.Int) *big.Int { return reduced(new(big.Int).Mul(a, b)) }
func inverse(n *big.Int) *big.Int  { return new(big.Int).ModInverse(n, order) }
