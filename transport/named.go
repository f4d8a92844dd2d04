package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// recordRefresh is how often a named peer is asked for its record again.
const recordRefresh = time.Minute

// listedPeers are the named peers that come from trees.
type listedPeers struct {
	mu sync.Mutex
	// trees counts those that list each.
	trees map[peer.ID]int
}

// CheckPeer returns an error unless text could be one of Config.Peers.
func CheckPeer(text string) (err error) {
	if IsTree(text) {
		_, err = enrtree.ParseURL(text)
	} else {
		_, err = parsePeers([]string{text})
	}
	return err
}

// parsePeers reads multiaddrs and records, and passes over trees.
func parsePeers(texts []string) ([]peer.AddrInfo, error) {
	var addresses []ma.Multiaddr
	for _, text := range texts {
		switch {
		case IsTree(text):
		case enr.IsText(text):
			record, err := enr.Parse(text)
			if err == nil && len(record.Addresses()) == 0 {
				err = errors.New("the record has no TCP or WebSocket address")
			}
			if err != nil {
				return nil, fmt.Errorf("peer %.40q: %w", text, err)
			}
			listed, _ := peer.AddrInfoToP2pAddrs(new(record.AddrInfo())) // it has an id
			addresses = append(addresses, listed...)
		default:
			address, err := ma.NewMultiaddr(strings.TrimSpace(text))
			if where, id := peer.SplitAddr(address); err != nil || id == "" || len(where) == 0 {
				return nil, fmt.Errorf("relay peer %q is not a multiaddr such as /ip4/192.0.2.1/tcp/60000/p2p/16Uiu2…, nor enr:… or enrtree://…", text)
			}
			addresses = append(addresses, address)
		}
	}
	return peer.AddrInfosFromP2pAddrs(addresses...)
}

// keepListed treats a node of a tree as a named peer, until ctx ends.
func (s *Server) keepListed(ctx context.Context, record *enr.Record) {
	id := record.ID()
	s.countListing(id, 1)
	s.node.Supervise(ctx, "relay-dialler", func(ctx context.Context) {
		// The gate trusts a given peer at any address, which is more than a tree may name.
		s.keepConnected(ctx, record.AddrInfo(), record, func() bool { return s.isGiven(id) })
	})
	s.unname(id, -1)
}

// unname hangs up on a peer unless something else still names it.
func (s *Server) unname(id peer.ID, change int) {
	if !s.countListing(id, change) && !s.closing.Load() {
		managedNetwork{s}.HangUp(id)
	}
}

// countListing changes the number of trees that list a peer, and tells the relay and the gate how it now stands.
func (s *Server) countListing(id peer.ID, change int) (named bool) {
	l := &s.listed
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.trees == nil {
		l.trees = map[peer.ID]int{}
	}
	count := l.trees[id] + change
	if l.trees[id] = count; count == 0 {
		delete(l.trees, id)
	}
	if s.gate != nil {
		s.gate.Trust(id, s.isGiven(id))
	}
	named = count > 0 || s.isGiven(id)
	s.relay.SetNamed(id, named)
	return named
}

func (l *listedPeers) ids() []peer.ID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(maps.Keys(l.trees))
}

// dialNamed holds a peer from a tree to the addresses that the tree may name. The gate trusts the others anyway.
func (s *Server) dialNamed(ctx context.Context, to peer.AddrInfo) error {
	if s.gate != nil {
		defer s.gate.Permit(to.ID, func(address ma.Multiaddr) bool { return s.trees.server.Reach().Allows(book.IPOf(address)) })()
	}
	return s.dial(ctx, to)
}

// keepRecord has a named peer's record at hand for peer exchange, until the connection or ctx ends.
// Only wakurouter tells its own, so that of any other node must have been given.
func (s *Server) keepRecord(ctx context.Context, c *connection, given *enr.Record) {
	c.record.Store(given)
	for retry := firstRedial; ; {
		wait := recordRefresh
		if !s.config.NoPeerExchange && s.connections.speaks(c.RemotePeer(), wire.RecordID) && s.askRecord(ctx, c) != nil {
			wait, retry = retry, min(2*retry, recordRefresh)
		}
		select {
		case <-time.After(wait):
		case <-c.ctx.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s *Server) askRecord(ctx context.Context, c *connection) error {
	raw, err := s.ask(ctx, c, wire.RecordID, nil, enr.MaxSize)
	if err != nil || len(raw) == 0 { // its key cannot sign one
		return err
	}
	record, err := enr.Decode(raw)
	if err == nil && record.ID() != c.RemotePeer() {
		err = enr.Refuse(enr.Forged, "the record is another node's")
	}
	if err != nil {
		s.book.CountRefusal(book.Configured, enr.Reason(err))
		return err
	}
	c.record.Store(record)
	return nil
}

// answerRecord waits until the node listens everywhere, or the record would lack an address.
func (s *Server) answerRecord(x *exchange) ([]byte, error) {
	if err := cmp.Or(x.readErr, x.allow()); err != nil {
		return nil, err
	}
	<-s.started
	if record := s.record(); record != nil {
		return record.Bytes(), nil
	}
	return []byte{}, nil
}

// namedRecords returns those of the named peers with which messages flow.
func (s *Server) namedRecords() (records []*enr.Record) {
	for _, id := range s.namedPeers() {
		if record := s.connections.recordOf(id); record != nil && s.relay.Trouble(id) == "" {
			records = append(records, record)
		}
	}
	return records
}

func (cs *connections) recordOf(id peer.ID) *enr.Record {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	for _, c := range slices.Backward(cs.byPeer[id]) {
		if record := c.record.Load(); record != nil {
			return record
		}
	}
	return nil
}
