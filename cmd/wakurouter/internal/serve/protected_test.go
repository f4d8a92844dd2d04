package serve

import (
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport"
)

// The curve's generator, in both forms.
const (
	generatorX   = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798"
	compressed   = "02" + generatorX
	uncompressed = "0x04" + generatorX + "483ADA7726A3C4655DA4FBFC0E1108A8FD17B448A68554199C47D08FFB10D4B8"
)

func TestProtectedShardsComeFromEverySource(t *testing.T) {
	want := []transport.ProtectedShard{{Shard: 1, PublicKey: compressed}, {Shard: 7, PublicKey: uncompressed}}
	for _, in := range []input{
		{flags: "--protected-shard 1:" + compressed + " --protected-shard=7:" + uncompressed},
		{env: "WAKUROUTER_PROTECTED_SHARD=1:" + compressed + ",7:" + uncompressed},
		{file: "protected-shard = [' 1 : " + compressed + "', '7:" + uncompressed + " ']"},
	} {
		if got := in.plan(t).node.Network.ProtectedShards; !slices.Equal(got, want) {
			t.Errorf("%v gives %v", in, got)
		}
	}
}

func TestABadProtectedShardNamesItsFault(t *testing.T) {
	for value, cause := range map[string]string{
		generatorX:                       "SHARD:KEY",
		"65536:" + compressed:            "the shard's number",
		"/waku/2/rs/1/1:" + compressed:   "the shard's number",
		"1:" + generatorX:                "like a private key",
		"1:":                             "66 or 130 hex digits",
		"1:zz" + generatorX:              "66 or 130 hex digits",
		"1:02" + strings.Repeat("f", 64): "not a point",
	} {
		_, err := input{flags: "--protected-shard " + value}.parse(t)
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), generatorX) {
			t.Errorf("%s gives %v", value, err)
		}
	}
}

func TestTwoKeysForAShardAreFoundBeforeTheNodeStarts(t *testing.T) {
	for _, shard := range []string{"1", "99"} { // the second is not served
		first := "--protected-shard " + shard + ":" + compressed + " --protected-shard " + shard + ":"
		input{flags: first + uncompressed}.plan(t)
		if _, err := (input{flags: first + "03" + generatorX}).settings(t).plan(nil); err == nil || !strings.Contains(err.Error(), "two keys") {
			t.Errorf("shard %s gives %v", shard, err)
		}
	}
}
