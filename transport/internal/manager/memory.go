package manager

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	maxRemembered = 128
	// saveEvery is how soon a change reaches the file.
	saveEvery = 5 * time.Second
)

// memory holds the peers that relayed most recently, for the next run. Each keeps the reach
// of the source that told of it, so a restart makes no stranger's word the operator's.
type memory struct {
	path   string
	book   *book.Book
	logger *slog.Logger

	mu      sync.Mutex
	peers   *simplelru.LRU[peer.ID, savedPeer]
	changed bool
	failure error
}

// recall reads the file into the book. What it cannot read costs only a head start.
func recall(path string, b *book.Book, logger *slog.Logger) *memory {
	m := &memory{path: path, book: b, logger: logger}
	m.peers, _ = simplelru.NewLRU[peer.ID, savedPeer](maxRemembered, nil) // fails only for a size under one
	if path == "" {
		return m
	}
	saved, err := readFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		b.CountRefusal(book.Remembered, "unreadable_file")
		logger.Warn("starting without the peers of the last run", "file", path, "error", err)
	}
	for _, p := range saved {
		record, err := enr.Parse(p.Record)
		if err != nil {
			b.CountRefusal(book.Remembered, enr.Reason(err))
		} else if b.Add(record, book.Source{Kind: book.Remembered, Reach: p.reach()}) == nil {
			m.peers.Add(record.ID(), p)
		}
	}
	return m
}

// note takes the partners that are known to answer at the address in their record.
func (m *memory) note(partners map[peer.ID][]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id := range partners {
		e, known := m.book.Get(id)
		before, had := m.peers.Get(id)
		if !known || !e.IsLive() {
			continue
		}
		// With more partners than fit, a newcomer would push another out in every round.
		if now := savedPeerOf(e); now != before && (had || m.hasRoom(partners)) {
			m.peers.Add(id, now)
			m.changed = true
		}
	}
}

func (m *memory) hasRoom(partners map[peer.ID][]string) bool {
	oldest, _, _ := m.peers.GetOldest()
	return m.peers.Len() < maxRemembered || partners[oldest] == nil
}

func (m *memory) forget(id peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.changed = m.peers.Remove(id) || m.changed
}

func (m *memory) keepSaving(ctx context.Context) {
	for due := time.Tick(saveEvery); ; {
		select {
		case <-due:
			m.save()
		case <-ctx.Done():
			return
		}
	}
}

func (m *memory) save() {
	m.mu.Lock()
	peers, due := m.peers.Values(), m.path != "" && (m.changed || m.failure != nil)
	m.changed = false
	m.mu.Unlock()
	if !due {
		return
	}
	err := writeFile(m.path, peers)

	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil && m.failure == nil {
		m.logger.Warn("cannot save the peers for the next run", "error", err)
	}
	m.failure = err
}

func (m *memory) warnings() []*messages.Warning {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure == nil {
		return nil
	}
	return []*messages.Warning{messages.Warnf("peers_not_saved", "the peers cannot be saved for the next run: %v", m.failure)}
}
