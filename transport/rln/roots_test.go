package rln

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheWindowHoldsTheLatestFiftyRoots(t *testing.T) {
	withChecker(t, func(_ *testing.T, f *fixture) {
		for root := uint64(5); root <= 50; root += 5 {
			f.contract.set(nil, root, root-1, root-2, root-3, root-4)
			pass(pollEvery)
		}
		f.want(proved(1, 1), "accept")
		f.contract.set(nil, 1) // the tree is again as it once was
		pass(pollEvery)
		f.contract.set(nil, 51)
		pass(pollEvery)
		f.want(proved(1, 2), "accept")
		f.want(proved(2, 3), "ignore unknown_root")
		f.want(proved(3, 4), "accept")
		f.want(proved(51, 5), "accept")
	})
}

func TestAnUnknownRootBringsTheNextReadForward(t *testing.T) {
	withChecker(t, func(t *testing.T, f *fixture) {
		pass(minPause + time.Second)
		f.contract.set(nil, 2, 1)
		m := proved(2, 1)
		began := time.Now()
		<-f.check(candidateOf(shard, m)).AskAgain
		if f.want(m, "accept"); time.Since(began) != 0 {
			t.Errorf("the read came after %v", time.Since(began))
		}

		readsInAMinuteOfMisses := func() int {
			before := f.contract.readCount()
			for range 600 {
				f.roots.check([4]uint64{9})
				pass(100 * time.Millisecond)
			}
			return f.contract.readCount() - before
		}
		if got := readsInAMinuteOfMisses(); got != 30 {
			t.Errorf("%d reads", got)
		}
		f.contract.set(down)
		if got := readsInAMinuteOfMisses(); got != 12 {
			t.Errorf("%d reads of an endpoint that fails", got)
		}
	})
}

func TestAnEndpointThatIsDownIsAWarningAndBlamesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t, testConfig(t), down)
		f.wantWarning("rln_chain_unreadable", "it is down", "takes no message")
		f.want(proved(1, 1), "undecided chain_unread")
		f.contract.set(nil, 1)
		pass(pollEvery)
		f.wantWarning()

		f.contract.set(down)
		pass(2 * pollEvery)
		f.wantWarning()
		pass(pollEvery)
		f.wantWarning("rln_chain_unreadable", "newer roots")
		f.want(proved(1, 1), "accept")
		f.want(proved(2, 2), "undecided chain_unread")
	})
}

const fixtureFile = "testdata/roots-format-1.json"

func readFile(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func writeFile(t testing.TB, text string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestSavedRootsOfFormat1ServeAndGrow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := testConfig(t)
		config.RootsFile = writeFile(t, readFile(t, fixtureFile))
		start(t, config, nil, 3).stop()
		f := start(t, config, down)
		for root := range int64(3) {
			f.want(proved(root+1, root), "accept")
		}
	})
}

func TestAnUnusableFileOfRootsIsLoggedAndReplaced(t *testing.T) {
	good := readFile(t, fixtureFile)
	for text, cause := range map[string]string{
		"":                           "damaged",
		good[:len(good)/2]:           "damaged",
		strings.Repeat("[", 1<<20):   "damaged",
		strings.Repeat("\x00", 4096): "damaged",
		strings.Replace(good, "0x0000", "0xffff", 1):             "damaged at root 1",
		strings.Replace(good, `01"`, `1"`, 1):                    "damaged at root 2",
		strings.Replace(good, `"version": 1`, `"version": 2`, 1): "version 2",
		strings.Replace(good, "31337", "1", 1):                   "on chain 1",
		strings.Replace(good, "0xc0", "0xc1", 1):                 "0xc1",
	} {
		synctest.Test(t, func(t *testing.T) {
			var logged bytes.Buffer
			config := testConfig(t)
			config.RootsFile, config.Logger = writeFile(t, text), slog.New(slog.NewTextHandler(&logged, nil))
			f := start(t, config, nil, 3)
			f.want(proved(1, 1), "ignore unknown_root")
			f.want(proved(2, 2), "ignore unknown_root")
			if f.stop(); !strings.Contains(logged.String(), cause) {
				t.Errorf("no %q in the log:\n%s", cause, &logged)
			}
			start(t, config, down).want(proved(3, 3), "accept")
		})
	}
}

func TestRootsThatCannotBeSavedAreAWarningUntilTheyCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := testConfig(t)
		config.RootsFile = t.TempDir()
		f := start(t, config, nil, 1)
		f.wantWarning("rln_roots_unsaved")
		f.want(proved(1, 1), "accept")
		if err := os.Remove(config.RootsFile); err != nil {
			t.Fatal(err)
		}
		pass(pollEvery)
		f.wantWarning()
		start(t, config, down).want(proved(1, 1), "accept")
	})
}

func FuzzRootsFile(f *testing.F) {
	f.Add(readFile(f, fixtureFile))
	file := rootsFile{chainID: 31337, contract: "0xc0000000000000000000000000000000000000de"}
	f.Fuzz(func(t *testing.T, text string) {
		window, err := file.decode(strings.NewReader(text))
		if err != nil && window != nil || len(window) > windowSize {
			t.Fatalf("got %d roots and %v", len(window), err)
		}
		for _, root := range window {
			if root.IsZero() {
				t.Error("took zero for a root")
			}
		}
	})
}
