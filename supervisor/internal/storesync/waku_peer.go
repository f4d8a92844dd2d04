package storesync

import (
	"context"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

const (
	maxWakuPeers = 64
	// announceWithin is how far a message may be ahead of the frame that announces it, on another stream.
	announceWithin = 10 * time.Second
)

type wakuPeers struct {
	peers *lru.Cache[peer.ID, *wakuPeer]
}

func newWakuPeers() wakuPeers {
	peers, _ := lru.New[peer.ID, *wakuPeer](maxWakuPeers) // fails only for a size under one
	return wakuPeers{peers}
}

func (w wakuPeers) of(id peer.ID) *wakuPeer {
	w.peers.ContainsOrAdd(id, &wakuPeer{changed: make(chan struct{})})
	if p, kept := w.peers.Get(id); kept {
		return p
	}
	return &wakuPeer{changed: make(chan struct{})}
}

// wakuPeer is what the rounds with a peer tell those who take its transfers.
type wakuPeer struct {
	mu sync.Mutex
	// format is that of the last round that the peer began, until one that we begin in it fails.
	format *format
	rounds int
	// announced are the messages that the latest round has shown us to lack, and earlier those of the one before.
	announced, earlier map[messages.Hash]struct{}
	// changed is closed and replaced at each change.
	changed chan struct{}
}

func (p *wakuPeer) change(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *wakuPeer) beginRound() (end func()) {
	p.change(func() {
		p.rounds++
		p.earlier, p.announced = p.announced, map[messages.Hash]struct{}{}
	})
	return func() { p.change(func() { p.rounds-- }) }
}

func (p *wakuPeer) setFormat(in *format) { p.change(func() { p.format = in }) }

func (p *wakuPeer) lastFormat() (in format, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.format == nil {
		return specified, false
	}
	return *p.format, true
}

func (p *wakuPeer) expect(items []ranges.Item) {
	p.change(func() {
		for _, item := range items[:min(len(items), maxDifferences-len(p.announced))] {
			p.announced[item.Hash] = struct{}{}
		}
	})
}

// hasAnnounced waits for a round in progress, since nwaku sends a message before it lists it.
func (p *wakuPeer) hasAnnounced(ctx context.Context, hash messages.Hash) bool {
	ctx, cancel := context.WithTimeout(ctx, announceWithin)
	defer cancel()
	for {
		p.mu.Lock()
		_, now := p.announced[hash]
		_, before := p.earlier[hash]
		rounds, changed := p.rounds, p.changed
		p.mu.Unlock()
		if now || before || rounds == 0 {
			return now || before
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}
