package mail

import (
	"context"
	"math"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// A peer is the messages.Link through which its session actor forwards envelopes.

func (p *peer) Peer() string { return p.name }

func (p *peer) Context() context.Context { return p.conn.Context() }

func (p *peer) Close(reason messages.CloseReason) {
	if reason == messages.CloseShutdown {
		p.conn.Stop(errShutdown)
		return
	}
	p.conn.Stop(dismissal{string(reason), devp2p.SubprotocolError})
}

// Push sends one Messages packet. It leaves out what the peer would hold against
// us: envelopes that have expired, or that prove less work than it asks.
func (p *peer) Push(pushes []messages.Push) (int, error) {
	now, minPoW := time.Now().Unix(), math.Float64frombits(p.minPoW.Load())
	var packet wakuv1.Packer
	taken := 0
	for ; taken < len(pushes); taken++ {
		encoded := pushes[taken].Entry.GetMessage().GetPayload()
		if reason := whyWithheld(encoded, now, minPoW); reason != "" {
			p.server.metrics.withheld.WithLabelValues(reason).Inc()
		} else if !packet.Add(encoded) {
			break
		}
	}
	count := packet.Len()
	if err := p.send(wakuv1.MessagesCode, &packet, "live"); err != nil {
		return 0, err
	}
	p.pushed.Add(uint64(count))
	return taken, nil
}

func whyWithheld(encoded []byte, now int64, minPoW float64) string {
	switch envelope, err := wakuv1.ViewEnvelope(encoded); {
	case err != nil:
		return "malformed"
	case int64(envelope.Expiry) < now:
		return "expired"
	case !envelope.Proves(minPoW, 0):
		return "low_pow"
	}
	return ""
}

// send writes the envelopes in a packet, if there are any, and empties it.
func (p *peer) send(code uint64, packet *wakuv1.Packer, source string) error {
	count := packet.Len()
	if count == 0 {
		return nil
	}
	if err := p.conn.Write(code, packet.Take()); err != nil {
		return err
	}
	p.server.metrics.sent.WithLabelValues(source).Add(float64(count))
	return nil
}
