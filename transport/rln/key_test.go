package rln

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/rlntest"
)

func TestReadKey(t *testing.T) {
	name, sum := rlntest.KeyFile(t)
	key, zeros := string(rlntest.Key()), string(make([]byte, 840))
	for _, c := range []struct{ file, sum, wantErr string }{
		{name, strings.ToUpper(sum), ""},
		{writeFile(t, key+strings.Repeat("the proving key", 1000)), sum, ""},
		{name, StandardKeySHA256, "is " + sum + ", not " + StandardKeySHA256},
		{writeFile(t, key[:839]), sum, "has 839 bytes"},
		{writeFile(t, ""), sum, "has 0 bytes"},
		{writeFile(t, "zkey"+key), sum, "a .zkey"},
		{writeFile(t, "\n\n<!DOCTYPE html>"+key), sum, "web page"},
		{writeFile(t, zeros), fmt.Sprintf("%x", sha256.Sum256([]byte(zeros))), "no verifying key of RLN v2"},
		{t.TempDir(), sum, "directory"},
		{name + "s", sum, "no such file"},
	} {
		if _, err := ReadKey(c.file, c.sum); (err == nil) != (c.wantErr == "") || err != nil && !strings.Contains(err.Error(), c.wantErr) {
			t.Errorf("got %v, want %q", err, c.wantErr)
		}
	}
}
