package serve

import (
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/store"
)

func TestNoSizeTakesASmallNumberWithoutAUnit(t *testing.T) {
	sizes := 0
	for _, flag := range (input{}).settings(t).flags {
		if !strings.HasPrefix(flag.PlaceHolder, "SIZE") {
			continue
		}
		sizes++
		for _, in := range []input{{flags: "--" + flag.Name + " 50"}, {file: flag.Name + " = 512"}, {env: envName(flag.Name) + "=1,000"}} {
			if _, err := in.parse(t); err == nil {
				t.Errorf("%q was taken", in)
			}
		}
		input{flags: "--" + flag.Name + " 2000000"}.settings(t)
	}
	if sizes < 7 {
		t.Errorf("found only %d settings of size", sizes)
	}
	const want = `"50000" would mean 50000 bytes: add a unit, like 50000MB`
	if _, err := (input{flags: "--retention-size 50000"}).parse(t); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
	input{flags: "--retention-size 50B --max-peer-queue-size 65536 --max-message-size 2048 --store-min-free 0"}.settings(t)
}

func TestOnlyBoundsThatAreGivenAreNamed(t *testing.T) {
	for in, want := range map[input]store.Unnamed{
		{}:                                    {Age: true, Messages: true, Bytes: true},
		{flags: "--retention-age 30d"}:        {Messages: true, Bytes: true},
		{env: "WAKUROUTER_RETENTION_SIZE=no"}: {Age: true, Messages: true},
		{file: "[retention]\nmessages = 5"}:   {Age: true, Bytes: true},
	} {
		if got := in.plan(t).node.UnnamedRetention; got != want {
			t.Errorf("%q: got %+v, want %+v", in, got, want)
		}
	}
}
