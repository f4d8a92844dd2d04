package manager

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

func TestGoodPeersAreRememberedWithTheirSourcesReach(t *testing.T) {
	path := filepath.Join(t.TempDir(), "peers.json")
	inWorld(t, func(w *world) {
		near, far, dead := w.add("10.0.0.1", 0), w.addAs(stranger, "/dns4/far.example", "192.0.2.1", 0), w.add("10.0.0.2", 0)
		w.kill(dead)
		w.start(Config{File: path})
		w.wait(2 * saveEvery)
		w.Close()

		w.HangUp(near.record.ID())
		w.HangUp(far.record.ID())
		far.ip = near.ip // its name now leads inside
		w.book = book.New("", cluster.ID, nil)
		w.start(Config{File: path})
		w.wait(soon)
		w.wantConnected(1, near)
		w.wantConnected(0, far)
		if known := len(w.book.Entries()); known != 2 || w.endings(outOfReach) == 0 {
			t.Errorf("%d remembered, %d out of reach", known, w.endings(outOfReach))
		}
	})
}

func recalled(t *testing.T, text string) (peers []string, log string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "peers.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	var lines strings.Builder
	b := book.New("", cluster.ID, nil)
	recall(path, b, slog.New(slog.NewTextHandler(&lines, nil)))
	for _, e := range b.Entries() {
		peers = append(peers, fmt.Sprint(e.Addresses(), e.Source.Reach))
	}
	slices.Sort(peers)
	return peers, lines.String()
}

func TestVersion1Opens(t *testing.T) {
	fixture, err := os.ReadFile("testdata/peers-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	whole := string(fixture)
	all := []string{"[/dns4/node.example/tcp/60000] 0", "[/ip4/10.0.0.1/tcp/60000] 1", "[/ip4/127.0.0.1/tcp/60000] 5"}
	for name, c := range map[string]struct {
		text    string
		peers   int
		warning string
	}{
		"as written":          {whole, 3, ""},
		"saved on Windows":    {"\ufeff" + strings.ReplaceAll(whole, "\n", "\r\n"), 3, ""},
		"one record damaged":  {strings.Replace(whole, "enr:-", "enr:", 1), 2, ""},
		"without its reach":   {strings.ReplaceAll(whole, "true", "false"), 1, ""},
		"empty":               {"", 0, "damaged"},
		"cut short":           {whole[:len(whole)/2], 0, "damaged"},
		"of a later version":  {strings.Replace(whole, `"version": 1`, `"version": 2`, 1), 0, "version 2"},
		"larger than any has": {whole + strings.Repeat(" ", maxFileSize), 0, "at most"},
	} {
		peers, log := recalled(t, c.text)
		if len(peers) != c.peers || c.peers == 3 && !slices.Equal(peers, all) || !strings.Contains(log, c.warning) || c.warning == "" && log != "" {
			t.Errorf("%s: got %q, and the log has %q", name, peers, log)
		}
	}
}

func TestAFileThatCannotBeSavedIsAWarning(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "gone")
	inWorld(t, func(w *world) {
		w.addMany(4, 0, 1)
		w.start(Config{File: filepath.Join(dir, "peers.json")})
		w.wait(2 * saveEvery)
		w.wantWarnings("peers_not_saved")
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		w.wait(saveEvery)
		w.wantWarnings()
	})
}
