package mail

import (
	"fmt"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// How many seconds a sender's clock may be off, as in status-go.
const (
	maxLead    = 10
	maxOverdue = 20
)

const (
	// maxUnconfirmedBytes bounds one peer's packets that wait for the disk.
	maxUnconfirmedBytes = 2 * devp2p.MaxPacketSize
	// minBatchWeight is the least that such a packet counts for.
	minBatchWeight = 32 << 10
)

// verdict is what became of one envelope in a packet.
type verdict struct {
	envelope []byte
	// outcome labels it in metrics.
	outcome string
	// code is zero unless it was refused.
	code uint32
	text string
}

// takeEnvelopes publishes the envelopes of a Messages packet, and confirms the
// packet once they are on disk. The next packet does not wait for that.
func (p *peer) takeEnvelopes(body []byte) error {
	envelopes, err := wakuv1.Unpack(body)
	if err != nil {
		return errMalformed.because(err)
	}
	if err := p.intake.WaitN(p.Context(), len(envelopes)*envelopeCost); err != nil {
		return err
	}
	weight := int64(max(len(body), minBatchWeight))
	if err := p.unconfirmed.Acquire(p.Context(), weight); err != nil {
		return err
	}
	batch, verdicts := wakuv1.Hash(body), make(chan verdict, len(envelopes))
	for _, envelope := range envelopes {
		p.publish(envelope, verdicts)
	}
	p.goroutines.Go(func() {
		defer p.unconfirmed.Release(weight)
		p.confirm(batch, verdicts)
	})
	return nil
}

func (p *peer) publish(envelope wakuv1.Received, verdicts chan<- verdict) {
	report := func(v verdict) {
		p.server.metrics.received.WithLabelValues(v.outcome).Inc()
		v.envelope = envelope.RLP
		verdicts <- v
	}
	if refusal, refused := check(envelope, time.Now().Unix(), p.server.config.MinPoW); refused {
		report(refusal)
		return
	}
	request := p.server.publication(envelope, p.name)
	request.Address, request.Exempt = p.ip, p.server.config.NoRateLimit
	p.server.service.Publish(request, func(published *messages.Published, err error) {
		v := verdict{outcome: outcomeOf(err)}
		if err != nil {
			v.code, v.text = wakuv1.RefusedForOther, err.Error()
		} else if why := published.GetNotStored(); why != "" && !request.Message.Ephemeral {
			v.outcome = why
			p.server.unarchivedLog.Do(func() {
				p.server.config.Logger.Warn("the mailserver confirms and forwards envelopes that it does not archive", "reason", why)
			})
		}
		report(v)
	})
}

// publication returns the request that hands an envelope to the node.
func (s *Server) publication(envelope wakuv1.Received, sender string) *messages.Publish {
	message := envelope.Message()
	message.Ephemeral = !s.archived.admits(envelope.Topic)
	return &messages.Publish{PubsubTopic: messages.MailTopic, Message: message, Origin: messages.Origin_ORIGIN_MAIL, Peer: sender}
}

// check tests an envelope's size, time and work. One that has only just expired
// passes: it is no longer forwarded, but its sender counts on the archive.
func check(e wakuv1.Received, now int64, minPoW float64) (refusal verdict, refused bool) {
	refuse := func(outcome string, code uint32, format string, args ...any) (verdict, bool) {
		return verdict{outcome: outcome, code: code, text: fmt.Sprintf(format, args...)}, true
	}
	lead, overdue := e.Sent()-now, now-int64(e.Expiry)
	switch {
	case len(e.RLP) > messages.MaxEnvelopeSize:
		return refuse("too_large", wakuv1.RefusedForOther, "envelope is %d bytes, and the limit is %d", len(e.RLP), messages.MaxEnvelopeSize)
	case e.TTL == 0 || e.Sent() <= 0:
		return refuse("bad_ttl", wakuv1.RefusedForOther, "TTL of %d s is zero or reaches back before 1970", e.TTL)
	case lead > maxLead:
		return refuse("future", wakuv1.RefusedForTime, "envelope is from %d s in the future: check the clock", lead)
	case overdue > maxOverdue:
		return refuse("expired", wakuv1.RefusedForTime, "envelope expired %d s ago: check the clock", overdue)
	case !e.Proves(minPoW, max(lead, 0)):
		return refuse("low_pow", wakuv1.RefusedForOther, "proof of work is below %g", minPoW)
	}
	return verdict{}, false
}

// confirm waits until the channel has yielded a verdict for each of its slots.
func (p *peer) confirm(batch messages.Hash, verdicts <-chan verdict) {
	confirmation := wakuv1.Confirmation{Batch: batch}
	for range cap(verdicts) {
		select {
		case v := <-verdicts:
			if v.code != 0 {
				confirmation.Refusals = append(confirmation.Refusals, wakuv1.Refusal{Envelope: wakuv1.Hash(v.envelope), Code: v.code, Text: v.text})
			}
		case <-p.Context().Done():
			return
		}
	}
	// A failed write ends the connection. The older form would claim that all was taken.
	if p.conn.Write(wakuv1.MessageResponseCode, confirmation.Encode()) == nil && len(confirmation.Refusals) == 0 {
		_ = p.conn.Write(wakuv1.BatchAckCode, confirmation.EncodeAck())
	}
}
