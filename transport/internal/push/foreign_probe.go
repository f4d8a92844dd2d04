package push

import (
	"io"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// foreignProber probes by a negotiation, which works on any muxer that keeps its streams in one
// order. Its positions count writes.
type foreignProber struct {
	link *Link

	mu                        sync.Mutex
	written, wanted, received mux.Position
	probing                   bool
}

func (p *foreignProber) Position() mux.Position {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.written++
	return p.written
}

func (p *foreignProber) Received() mux.Position {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.received
}

func (p *foreignProber) AfterReceived(position mux.Position, call func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wanted = max(p.wanted, position); position > p.received && !p.probing {
		p.probing = true
		go p.run(call)
	}
	return position > p.received
}

// run leaves a probe that fails to the confirmer's timer.
func (p *foreignProber) run(call func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for answered := true; answered && p.received < p.wanted; {
		position := p.written
		p.mu.Unlock()
		answered = p.ask() == nil
		p.mu.Lock()
		if answered {
			p.received = position
			p.mu.Unlock()
			call()
			p.mu.Lock()
		}
	}
	p.probing = false
}

func (p *foreignProber) ask() error {
	stream, err := p.link.open(wire.FilterPushID)
	if err != nil {
		return err
	}
	defer func() { _ = stream.Reset() }()
	_ = stream.SetDeadline(time.Now().Add(p.link.config.Timeout + transit(maxUnseen))) // A dead stream fails the write.
	if _, err := io.WriteString(stream, mux.MultistreamHeader); err != nil {
		return err
	}
	_, err = io.CopyN(io.Discard, stream, 1)
	return err
}
