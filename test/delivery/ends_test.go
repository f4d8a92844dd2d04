//go:build unix

package delivery

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func (s *scene) file() string { return filepath.Join(s.node.DataDir, "subscriptions") }

func (s *scene) wantNoFile() {
	s.Helper()
	if _, err := os.Stat(s.file()); !errors.Is(err, fs.ErrNotExist) {
		s.Errorf("the file of subscriptions is there: %v", err)
	}
}

func TestAGapThatHistoryCannotFillEndsTheSubscription(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags  []string
		reason string
	}{
		"trimmed": {[]string{"--retention-messages", "10"}, "history_gap"},
		"off":     {[]string{"--store", "off", "--max-peer-queue-size", "1MiB"}, "peer_queue_full"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, c.flags...)
			s.leave()
			s.publish("missed", 50, 50_000)
			s.node.AwaitMetric(t, float64(len(s.subscribers)), "wakurouter_subscribers_ended_total", c.reason)
			s.comeBack()
			s.wantEnded()
		})
	}
}

func TestWithoutHistoryTheQueueStillCoversADeadLink(t *testing.T) {
	t.Parallel()
	s := newScene(t, "--store", "off")
	s.warmUp()
	s.link.BlackHole()
	missed := s.publish("swallowed", 20, 0)
	s.comeBack()
	s.wantWhole(missed)
}

func TestARestartEndsWhatIsNotSaved(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--no-save-subscriptions", "--at-most-once", "--store=off"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, flag)
			s.warmUp()
			s.node.Terminate(t)
			s.wantNoFile()
			s.startAgain()
			s.comeBack()
			s.wantEnded()
		})
	}
}

func TestTheFileIsPrivateAndGoesWhenSavingIsTurnedOff(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.node.Terminate(t)
	if info, err := os.Stat(s.file()); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("got %v and %v", info, err)
	}
	s.startAgain("--no-save-subscriptions")
	s.wantNoFile()
	s.comeBack()
	s.wantEnded()
}

func TestADamagedFileCostsTheSubscriptionsAndNotTheStart(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func([]byte) []byte{
		"overwritten": func(data []byte) []byte { return bytes.Repeat([]byte{0xa5}, len(data)) },
		"a byte of each record": func(data []byte) []byte {
			return bytes.ReplaceAll(data, []byte(chat.Content), []byte(strings.Replace(chat.Content, "chat", "chit", 1)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t)
			s.node.Terminate(t)
			data, err := os.ReadFile(s.file())
			if err == nil {
				err = os.WriteFile(s.file(), damage(data), 0o600)
			}
			if err != nil {
				t.Fatal(err)
			}
			s.startAgain()
			harness.Eventually(t, "a warning", func() bool { return strings.Contains(s.node.Stderr(), "must subscribe again") })
			s.comeBack()
			s.wantEnded()

			s.each(func(p *harness.Subscriber) { p.Subscribe(t, chat) })
			s.node.Kill()
			s.startAgain()
			missed := s.publish("missed", 5, 0)
			s.comeBack()
			s.wantWhole(missed)
		})
	}
}

func TestAtMostOnceSendsNothingAgain(t *testing.T) {
	t.Parallel()
	s := newScene(t, "--at-most-once")
	s.warmUp()
	s.link.BlackHole()
	swallowed := s.publish("swallowed", 5, 0)
	s.node.AwaitMetric(t, float64(len(s.subscribers)*(3+len(swallowed))), "wakurouter_pushes_total")
	s.leave()
	missed := s.publish("missed", 5, 0)
	s.comeBack()
	s.wantWhole(missed)
	s.each(func(p *harness.Subscriber) {
		if len(p.Among(swallowed)) > 0 || len(p.Got) != 3+len(missed)+1 {
			t.Errorf("got %q", p.Got)
		}
	})
}
