package serve

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/transport"
)

func TestOnlyAClosedListenerIsLeftOutOfLibp2psErrors(t *testing.T) {
	var text strings.Builder
	log := slog.New(withoutClosedListeners{slog.NewTextHandler(&text, nil)}).With("system", "swarm2")
	log.Error("swarm listener accept error", "err", errors.New(transport.ErrListenerClosed.Error()))
	log.Error("swarm listener accept error", "err", errors.New("too many open files"))
	if got := text.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "too many open files") {
		t.Errorf("the log has %q", got)
	}
}
