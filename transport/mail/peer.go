package mail

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// A peer that sends more than intakeRate bytes a second is read more slowly,
// and loses nothing. Small things count for the work that they cause.
const (
	intakeRate   = 8 << 20
	packetCost   = 4 << 10
	envelopeCost = intakeRate / wakuv1.MaxEnvelopes
)

// peer is one connection to the server. It reads packets and hands them on:
// envelopes in intake.go, requests in history.go. Live traffic leaves in link.go.
type peer struct {
	server  *Server
	conn    *devp2p.Conn
	name    string
	address string
	ip      []byte
	network netip.Prefix

	statusTimer *time.Timer // nil once the Status has come
	intake      *rate.Limiter
	unconfirmed *semaphore.Weighted
	requests    chan wakuv1.Request
	goroutines  sync.WaitGroup
	done        chan struct{}

	minPoW                     atomic.Uint64 // the bits of a float64
	requested, refused, pushed atomic.Uint64
}

func newPeer(server *Server, conn *devp2p.Conn, address net.Addr) *peer {
	return &peer{
		server:      server,
		conn:        conn,
		name:        conn.Remote.String(),
		address:     address.String(),
		ip:          address.(*net.TCPAddr).IP,
		network:     networkOf(address),
		intake:      server.limiter(intakeRate),
		unconfirmed: semaphore.NewWeighted(maxUnconfirmedBytes),
		requests:    make(chan wakuv1.Request, maxWaitingRequests),
		done:        make(chan struct{}),
	}
}

// limiter allows a burst of one second's worth.
func (s *Server) limiter(perSecond float64) *rate.Limiter {
	if s.config.NoRateLimit {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(perSecond), int(min(math.Ceil(perSecond), math.MaxInt32)))
}

// run serves the peer until its connection ends, and returns why it did.
func (p *peer) run() error {
	defer close(p.done)
	replaced, err := p.server.roster.join(p)
	if err != nil {
		p.conn.Stop(err)
		return p.conn.Run(p.handle) // only to say why
	}
	defer p.server.roster.leave(p)
	if replaced != nil {
		replaced.conn.Stop(errReplaced)
		<-replaced.done // or its last subscription could overtake our first
	}
	if p.server.refuses(p.name, p.addr()) { // once it is seated, where a new ban would find it
		p.conn.Stop(errBanned)
		return p.conn.Run(p.handle) // only to say why
	}
	p.server.metrics.peers.Inc()
	defer p.server.metrics.peers.Dec()

	p.statusTimer = time.AfterFunc(p.server.config.handshakeTimeout, func() { p.conn.Stop(errNoStatus) })
	defer p.statusTimer.Stop()
	// Without a PoW, clients assume a high one and hold envelopes back.
	status := wakuv1.Status{PoW: &p.server.config.MinPoW, Interest: new(wakuv1.Everything()), Light: new(false), Confirmations: new(true)}
	_ = p.conn.Write(wakuv1.StatusCode, status.Encode(p.conn.Version)) // a failure ends Run

	p.goroutines.Go(p.answerRequests)
	defer p.goroutines.Wait()
	return p.conn.Run(p.handle)
}

func (p *peer) handle(code uint64, body []byte) error {
	if err := p.intake.WaitN(p.Context(), max(len(body), packetCost)); err != nil {
		return err
	}
	switch {
	case code < devp2p.FirstCode:
		return nil
	case p.statusTimer != nil:
		return p.greet(code, body)
	case code == wakuv1.StatusUpdateCode:
		status, err := wakuv1.DecodeStatusUpdate(p.conn.Version, body)
		if err != nil {
			return errMalformed.because(err)
		}
		return p.update(status)
	case code == wakuv1.MessagesCode:
		return p.takeEnvelopes(body)
	case code == wakuv1.RequestCode:
		return p.takeRequest(body)
	}
	// That leaves confirmations, codes of later versions, and P2P Messages, for
	// which a server trusts nobody.
	return nil
}

func (p *peer) greet(code uint64, body []byte) error {
	if code != wakuv1.StatusCode {
		return errMalformed.because(errors.New("the first packet is not a Status"))
	}
	status, err := wakuv1.DecodeStatus(p.conn.Version, body)
	if err != nil {
		return errMalformed.because(err)
	}
	p.statusTimer.Stop()
	p.statusTimer = nil
	if status.Interest == nil {
		status.Interest = new(wakuv1.Everything())
	}
	return p.update(status)
}

// update makes the peer's subscription say what its status does.
func (p *peer) update(status wakuv1.Status) (err error) {
	if status.PoW != nil {
		p.minPoW.Store(math.Float64bits(*status.PoW))
	}
	switch {
	case status.Interest == nil:
	case status.Interest.IsEmpty():
		err = p.server.service.Unsubscribe(p.Context(), p, &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_MAIL})
	default:
		request := &messages.Subscribe{PubsubTopic: messages.MailTopic, Dialect: messages.Dialect_DIALECT_MAIL, Replace: true}
		request.ContentTopics, request.Bloom = status.Interest.Filters()
		err = p.server.service.Subscribe(p.Context(), p, request)
	}
	if err != nil && messages.AsFailure(err).GetCode() != messages.Code_CODE_NOT_FOUND {
		return errNoSession.because(err)
	}
	return nil
}

func (p *peer) describe() *messages.Peer {
	in, out := p.conn.Traffic()
	return &messages.Peer{
		Id:              p.name,
		Address:         p.address,
		Agent:           p.conn.Agent,
		Protocols:       []string{fmt.Sprintf("%s/%d", wakuv1.Capability, p.conn.Version)},
		Inbound:         true,
		Requests:        p.requested.Load(),
		RefusedRequests: p.refused.Load(),
		Pushes:          p.pushed.Load(),
		BytesIn:         in,
		BytesOut:        out,
	}
}
