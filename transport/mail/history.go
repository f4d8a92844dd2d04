package mail

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

const (
	// maxWaitingRequests bounds one peer's queue. Status sends three at once.
	maxWaitingRequests = 32
	// addressShare is how many peers' worth of requests one address gets, so that
	// a new key does not bring a new allowance.
	addressShare      = 8
	maxPacedAddresses = 1 << 14
	// pageMemory bounds the pages that are being read or sent, for all peers.
	pageMemory = 256 << 20
	// pageWait is how long a request waits for its share of that.
	pageWait = 5 * time.Second
)

// takeRequest queues a P2P Request, or refuses it.
func (p *peer) takeRequest(body []byte) error {
	p.requested.Add(1)
	request, err := p.server.access.DecodeRequest(body)
	switch {
	case errors.Is(err, wakuv1.ErrUnauthorized):
		return p.refuse(request, messages.Failf(messages.Code_CODE_FORBIDDEN, "%v", err))
	case err != nil:
		return p.refuse(request, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%v", err))
	}
	select {
	case p.requests <- request:
		return nil
	default:
		return p.refuse(request, messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "too many requests: %d are waiting already", maxWaitingRequests))
	}
}

// refuse sends the error reply or, where the dialect has none, returns the cause
// for a disconnect: an empty answer would pass for the end of history.
func (p *peer) refuse(request wakuv1.Request, cause error) error {
	p.refused.Add(1)
	p.server.metrics.requests.WithLabelValues(outcomeOf(cause)).Inc()
	if request.Dialect == wakuv1.SpecDialect {
		return errRequestRefused.because(cause)
	}
	return p.conn.Write(wakuv1.RequestCompleteCode, wakuv1.Completion{ID: request.ID, Failure: cause.Error()}.Encode(request.Dialect))
}

// answerRequests answers one request at a time, since nothing in a P2P Message
// says which request it belongs to.
func (p *peer) answerRequests() {
	ctx, pace := p.Context(), p.server.limiter(p.server.config.RequestRate)
	for pace.Wait(ctx) == nil {
		select {
		case request := <-p.requests:
			if p.server.paceOf(p.network).Wait(ctx) != nil {
				return
			}
			if err := p.answer(request); err != nil {
				p.conn.Stop(err)
			}
		case <-ctx.Done():
		}
	}
}

func (s *Server) paceOf(network netip.Prefix) *rate.Limiter {
	pace, known := s.paces.Get(network)
	if !known {
		pace = s.limiter(addressShare * s.config.RequestRate)
		s.paces.Add(network, pace)
	}
	return pace
}

func (p *peer) answer(request wakuv1.Request) error {
	query := request.Query()
	query.Peer, query.Address = p.name, p.ip
	page, release, err := p.server.readPage(p.Context(), query)
	if err != nil {
		return p.refuse(request, err)
	}
	defer release()
	outcome := outcomeOf(nil)
	if err = p.sendPage(page); err != nil {
		outcome = "cut_off"
	}
	p.server.metrics.requests.WithLabelValues(outcome).Inc()
	if err != nil {
		return err
	}
	return p.conn.Write(wakuv1.RequestCompleteCode, request.Completion(page).Encode(request.Dialect))
}

func (p *peer) sendPage(page *messages.Page) error {
	var packet wakuv1.Packer
	for entries := page.GetEntries(); len(entries) > 0; {
		for len(entries) > 0 && packet.Add(entries[0].GetMessage().GetPayload()) {
			entries = entries[1:]
		}
		if err := p.send(wakuv1.P2PMessageCode, &packet, "history"); err != nil {
			return err
		}
	}
	return nil
}

// readPage runs a query, and holds the page's size against pageMemory until it
// is released.
func (s *Server) readPage(ctx context.Context, query *messages.Query) (page *messages.Page, release func(), err error) {
	waiting, cancel := context.WithTimeout(ctx, pageWait)
	defer cancel()
	if s.pages.Acquire(waiting, messages.MaxPageBytes) != nil {
		return nil, nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the mailserver is busy: try again")
	}
	page, err = s.service.Query(messages.WithMailAccess(ctx), query)
	var size int64
	for _, entry := range page.GetEntries() {
		size = min(size+int64(len(entry.GetMessage().GetPayload())), messages.MaxPageBytes)
	}
	s.pages.Release(messages.MaxPageBytes - size)
	return page, func() { s.pages.Release(size) }, err
}
