package transport

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
	"github.com/wakurouter/wakurouter/transport/internal/mismatch"
)

// maxGiven is the length past which nothing is added to the list of named peers.
const maxGiven = 1024

// givenPeers are the relay peers and trees that the operator has named, in Config.Peers or since.
type givenPeers struct {
	list atomic.Pointer[givenList]

	// changing is held through each change, and guards the keepers.
	changing sync.Mutex
	// keepers ends the task of each peer and tree, and waits for it.
	keepers map[string]func()
}

// givenList is immutable.
type givenList struct {
	texts []string
	// peers are sorted by id.
	peers []peer.AddrInfo
	trees []enrtree.URL
}

func parseGiven(texts []string) (*givenList, error) {
	peers, peersErr := parsePeers(texts)
	trees, treesErr := parseTrees(treesAmong(texts))
	list := &givenList{peers: peers, trees: trees}
	slices.SortFunc(list.peers, func(a, b peer.AddrInfo) int { return cmp.Compare(a.ID, b.ID) })
	for _, text := range texts {
		if text = canonicalPeer(text); !slices.Contains(list.texts, text) {
			list.texts = append(list.texts, text)
		}
	}
	return list, cmp.Or(peersErr, treesErr)
}

// canonicalPeer gives one spelling to each multiaddr and tree.
func canonicalPeer(text string) string {
	text = strings.TrimSpace(text)
	if url, err := enrtree.ParseURL(text); err == nil {
		return url.String()
	}
	if address, err := ma.NewMultiaddr(text); err == nil {
		return address.String()
	}
	return text
}

// idIn returns the peer that a multiaddr or record names. A tree names none.
func idIn(text string) peer.ID {
	if peers, _ := parsePeers([]string{text}); len(peers) > 0 {
		return peers[0].ID
	}
	return ""
}

func (l *givenList) find(id peer.ID) (peer.AddrInfo, bool) {
	if i, found := slices.BinarySearchFunc(l.peers, id, func(p peer.AddrInfo, id peer.ID) int { return cmp.Compare(p.ID, id) }); found {
		return l.peers[i], true
	}
	return peer.AddrInfo{}, false
}

func (l *givenList) has(id peer.ID) bool {
	_, found := l.find(id)
	return found
}

// recordOf returns the record by which a peer was named, or nil.
func (l *givenList) recordOf(id peer.ID) *enr.Record {
	for _, text := range l.texts {
		if record, err := enr.Parse(text); err == nil && record.ID() == id {
			return record
		}
	}
	return nil
}

// relayPeers returns the peers that are named by an address or a record.
func (s *Server) relayPeers() []peer.AddrInfo { return s.given.list.Load().peers }

func (s *Server) isGiven(id peer.ID) bool { return s.given.list.Load().has(id) }

// NamedPeers returns Config.Peers, as AddPeer and RemovePeer have changed it.
func (s *Server) NamedPeers() []string { return slices.Clone(s.given.list.Load().texts) }

// AddPeer adds to Config.Peers. It does not wait for a connection.
func (s *Server) AddPeer(address string) error {
	return s.changeGiven(func(texts []string) ([]string, error) {
		switch err := CheckPeer(address); {
		case err != nil:
			return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%v", err)
		case IsTree(address) && s.config.Host != nil:
			return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "a tree needs the node's own host, since another cannot be kept from dialling private addresses")
		case len(texts) >= maxGiven && !slices.Contains(texts, canonicalPeer(address)):
			return nil, messages.Failf(messages.Code_CODE_TOO_LARGE, "the node has %d named peers, and takes no more", len(texts))
		}
		return append(texts, address), nil
	})
}

// RemovePeer takes from Config.Peers one address, or all that have a peer id.
func (s *Server) RemovePeer(addressOrID string) error {
	text := canonicalPeer(addressOrID)
	id, err := peer.Decode(text)
	isID := err == nil
	if !isID {
		if CheckPeer(text) != nil {
			return messages.Failf(messages.Code_CODE_BAD_REQUEST, "%.200q is not a peer id, a multiaddr with /p2p/ID, enr:… or enrtree://…", text)
		}
		id = idIn(text)
	}
	return s.changeGiven(func(texts []string) ([]string, error) {
		kept := slices.DeleteFunc(slices.Clone(texts), func(other string) bool { return other == text || isID && idIn(other) == id })
		switch {
		case len(kept) < len(texts):
			return kept, nil
		case s.isGiven(id):
			return nil, messages.Failf(messages.Code_CODE_NOT_FOUND, "peer %s is named by another address: give its id alone", id)
		case slices.Contains(s.listed.ids(), id):
			return nil, messages.Failf(messages.Code_CODE_NOT_FOUND, "peer %s is named by a tree: remove the tree, or ban the peer", id)
		}
		return nil, messages.Failf(messages.Code_CODE_NOT_FOUND, "%s is not a named peer", text)
	})
}

func (s *Server) changeGiven(change func(texts []string) ([]string, error)) error {
	s.given.changing.Lock()
	defer s.given.changing.Unlock()
	if s.closing.Load() {
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is shutting down")
	}
	texts, err := change(s.NamedPeers())
	if err != nil {
		return err
	}
	list, err := parseGiven(texts)
	if err != nil {
		return err
	}
	old := s.given.list.Swap(list)
	s.keepGiven(list)
	for _, p := range old.peers {
		if p.ID != s.host.ID() && !list.has(p.ID) {
			s.unname(p.ID, 0)
			s.mismatches.Note(mismatch.Sighting{Peer: p.ID.String()}) // to remove it may be the operator's answer to that warning
		}
	}
	s.logGiven("added a relay peer", list, old)
	s.logGiven("removed a relay peer", old, list)
	return nil
}

func (s *Server) logGiven(news string, in, notIn *givenList) {
	for _, text := range in.texts {
		if !slices.Contains(notIn.texts, text) {
			s.node.Logger.Info(news, "address", text)
		}
	}
}

// keepGiven leaves a task running for each peer and tree of a list, and no other. A peer
// whose addresses have changed gets a new task, and keeps its connection.
func (s *Server) keepGiven(list *givenList) {
	wanted := map[string]func(context.Context){}
	for _, url := range list.trees {
		wanted[url.String()] = func(ctx context.Context) { s.eachListed(ctx, url, enr.Relay, s.keepListed) }
	}
	for _, p := range list.peers {
		if p.ID == s.host.ID() { // a fleet's nodes often share one list
			continue
		}
		s.countListing(p.ID, 0)
		wanted[fmt.Sprint(p)] = func(ctx context.Context) {
			s.node.Supervise(ctx, "relay-dialler", func(ctx context.Context) { s.keepConnected(ctx, p, list.recordOf(p.ID), nil) })
		}
	}
	for key, stop := range s.given.keepers {
		if wanted[key] == nil {
			stop()
			delete(s.given.keepers, key)
		}
	}
	for key, work := range wanted {
		if s.given.keepers[key] == nil {
			s.given.keepers[key] = goUntilStopped(s.ctx, work)
		}
	}
}

// stopGiven waits for any change in progress, and for the keepers to end.
func (s *Server) stopGiven() {
	s.given.changing.Lock()
	defer s.given.changing.Unlock()
	s.keepGiven(&givenList{})
}

// goUntilStopped starts work. stop ends its context and waits for it.
func goUntilStopped(ctx context.Context, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}
