package mail

import (
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

func TestAnEndlessPageIsRefused(t *testing.T) {
	var p pager
	p.expect(messages.Hash{1}, make(chan page, 1))
	packet := []wakuv1.Received{{RLP: make([]byte, 1<<20-envelopeOverhead)}}
	for i := 1; i <= 257; i++ {
		if err := p.collect(packet); (err != nil) != (i > 256) {
			t.Fatalf("after %d MiB: %v", i, err)
		}
	}
}
