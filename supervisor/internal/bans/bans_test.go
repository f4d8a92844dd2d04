package bans

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

const somePeer = "16Uiu2HAmVFXtAfSj4EiR7mL2KvL4EE2wztuQgUSBoj2Jx2KeXFLN"

// disk holds the file.
type disk struct {
	mu     sync.Mutex
	saved  []byte
	isFull bool
}

func (d *disk) save(encoded []byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.isFull {
		return errors.New("no space left")
	}
	d.saved = encoded
	return nil
}

func (d *disk) fill(isFull bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isFull = isFull
}

func (d *disk) text() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return string(d.saved)
}

func open(t *testing.T, d *disk) *List {
	t.Helper()
	l, err := Open(Config{Saved: d.saved, Save: d.save, OtherName: func(peer string) string { return "follower of " + peer }, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func target(t *testing.T, text string) transport.Target {
	t.Helper()
	parsed, err := transport.ParseTarget(text)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want %q", err, part)
	}
}

// The bubble's clock begins with the year 2000.
func TestAFileOfVersion1OpensAndItsBansEndOnTime(t *testing.T) {
	fixture, err := os.ReadFile("testdata/version1.json")
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		d := &disk{saved: fixture}
		l := open(t, d)
		if got := encode(oldestFirst(l.inForce.Load().all)); string(got) != string(fixture) {
			t.Errorf("it would be saved as\n%s", got)
		}
		household := netip.MustParseAddr("2001:db8:0:ff::1%eth0")
		time.Sleep(time.Hour - time.Nanosecond)
		if !l.IsBanned("", household) || !l.IsBanned(somePeer, netip.Addr{}) || !l.IsBanned("follower of "+somePeer, netip.Addr{}) ||
			!l.IsBanned("other", netip.MustParseAddr("::ffff:192.0.2.9")) || l.IsBanned("", netip.Addr{}) {
			t.Errorf("the bans do not cover what they should: %v", l.All())
		}
		time.Sleep(time.Nanosecond)
		if l.IsBanned("", household) || len(l.All()) != 2 {
			t.Errorf("a ban has outlived its end: %v", l.All())
		}
		if synctest.Wait(); strings.Contains(d.text(), "2001:db8") || !strings.Contains(d.text(), somePeer) {
			t.Errorf("the file is now\n%s", d.text())
		}
	})
}

func TestAFileThatCannotBeReadWholeIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		``:                         "end of JSON",
		`{"version": 1, "bans": [`: "end of JSON",
		`{"version": 1, "ban": [{"target": "::1"}]}`:                                                          `"ban"`,
		`{"version": 1, "bans": [{"target": "::1", "ends": "2001-01-01T00:00:00Z"}]}`:                         `"ends"`,
		`{"version": 1, "bans": [{"target": "::1"}, {"target": "::1/128", "until": "1999-01-01T00:00:00Z"}]}`: "twice",
		`{"bans": []}`: "lacks",
		`{"version": 2, "bans": {"other": "shape"}}`:                                   "newer",
		`{"version": 1, "bans": [{"target": "192.0.2.0/33"}]}`:                         "192.0.2.0/33",
		`{"version": 1, "bans": [{"target": "::1", "until": "9999-01-01T00:00:00Z"}]}`: "100 years",
	} {
		_, err := decode([]byte(text))
		wantError(t, err, want)
	}
	edited := open(t, &disk{saved: []byte("\ufeff{\"version\": 1,\r\n\"bans\": [{\"target\": \" 192.0.2.7 \"}]}\r\n")})
	if !edited.IsBanned("", netip.MustParseAddr("192.0.2.7")) {
		t.Error("a ban that was written by hand does not hold")
	}
}

func TestABanHoldsOnAFullDiskAndIsSavedLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &disk{isFull: true}
		l := open(t, d)
		ban, _, err := l.Add(target(t, somePeer), 0, "")
		wantError(t, err, "no space left")
		if time.Sleep(time.Minute); ban == nil || !l.IsBanned(somePeer, netip.Addr{}) || len(l.Warnings()) != 1 {
			t.Fatalf("the ban is %v, with the warnings %v", ban, l.Warnings())
		}
		d.fill(false)
		time.Sleep(retryAfter)
		if synctest.Wait(); len(l.Warnings()) > 0 || !strings.Contains(d.text(), somePeer) {
			t.Errorf("the warnings are %v, and the file is %q", l.Warnings(), d.text())
		}
	})
}

func TestBansAreBounded(t *testing.T) {
	var full []string
	for i := range maxBans {
		full = append(full, fmt.Sprintf(`{"target": "10.0.%d.%d"}`, i/256, i%256))
	}
	l := open(t, &disk{saved: []byte(`{"version": 1, "bans": [` + strings.Join(full, ",") + `]}`)})
	add := func(text string, duration time.Duration, reason string) error {
		_, _, err := l.Add(target(t, text), duration, reason)
		return err
	}
	wantError(t, add(somePeer, 0, ""), "10000 bans")
	wantError(t, add("10.0.0.0", -1, ""), "duration")
	wantError(t, add("10.0.0.0", maxDuration+1, ""), "duration")
	wantError(t, add("10.0.0.0", 0, strings.Repeat("é", maxReason+1)), "reason")
	wantError(t, add("10.0.0.0", 0, "\xff"), "UTF-8")
	if err := errors.Join(add("10.0.0.0", maxDuration, strings.Repeat("é", maxReason)), l.Remove(target(t, "10.0.0.1")), add(somePeer, 0, "")); err != nil {
		t.Errorf("a full list cannot be changed: %v", err)
	}
}

func TestTheIndexAgreesWithASearchOfAllBans(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	someAddress := func() netip.Addr {
		if low := byte(random.IntN(256)); random.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{10, 0, byte(random.IntN(4)), low})
		}
		return netip.AddrFrom16([16]byte{0: 0x20, 14: byte(random.IntN(4)), 15: byte(random.IntN(256))})
	}
	l, all := open(t, &disk{}), []transport.Target{}
	for range 40 {
		address := someAddress()
		all = append(all, target(t, netip.PrefixFrom(address, address.BitLen()-random.IntN(8)).String()))
		if _, _, err := l.Add(all[len(all)-1], 0, ""); err != nil {
			t.Fatal(err)
		}
	}
	outcomes := map[bool]int{}
	for range 2000 {
		address := someAddress()
		want := slices.ContainsFunc(all, func(ban transport.Target) bool { return ban.Range.Contains(address) })
		if outcomes[want]++; l.IsBanned("", address) != want {
			t.Fatalf("%s: want %v under %v", address, want, all)
		}
	}
	if len(outcomes) != 2 {
		t.Errorf("the addresses were all alike: %v", outcomes)
	}
}

func TestOnlyABanOfItsOwnIsLifted(t *testing.T) {
	l := open(t, &disk{})
	var reasons []messages.CloseReason
	leave := l.Attend(func(reason messages.CloseReason, _ func(string, netip.Addr) bool) { reasons = append(reasons, reason) })
	if _, _, err := l.Add(target(t, "192.0.2.77/24"), 0, ""); err != nil {
		t.Fatal(err)
	}
	wantError(t, l.Remove(target(t, "192.0.2.77")), "one on 192.0.2.0/24")
	wantError(t, l.Remove(target(t, somePeer)), "not banned")
	if err := l.Remove(target(t, "::ffff:192.0.2.0/120")); err != nil || len(l.All()) > 0 {
		t.Errorf("got %v, and %v", err, l.All())
	}
	leave()
	if l.Disconnect(target(t, somePeer)); !slices.Equal(reasons, []messages.CloseReason{messages.CloseBanned}) {
		t.Errorf("the transport was asked for %v", reasons)
	}
}
