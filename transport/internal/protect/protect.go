// Package protect keeps peers from a connection manager's pruning, and leaves nothing behind
// on a host that outlives the node.
package protect

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Set is a connection manager that passes protections on to a host's, until it is closed. It
// drops tags, which only rank the peers that are not protected.
type Set struct {
	connmgr.NullConnMgr
	manager connmgr.ConnManager

	mu sync.Mutex
	// held is nil once the set is closed.
	held map[protection]struct{}
}

type protection struct {
	peer peer.ID
	tag  string
}

// prefix keeps the node's tags apart from the caller's, who may run a pubsub on the same topics.
const prefix = "wakurouter:"

// New returns an empty set.
func New(manager connmgr.ConnManager) *Set {
	return &Set{manager: manager, held: map[protection]struct{}{}}
}

// Protect implements connmgr.ConnManager.
func (s *Set) Protect(id peer.ID, tag string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held != nil {
		s.held[protection{id, tag}] = struct{}{}
		s.manager.Protect(id, prefix+tag)
	}
}

// Unprotect implements connmgr.ConnManager.
func (s *Set) Unprotect(id peer.ID, tag string) (protected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, held := s.held[protection{id, tag}]; !held { // after Close the tag may be the next node's
		return s.manager.IsProtected(id, "")
	}
	delete(s.held, protection{id, tag})
	return s.manager.Unprotect(id, prefix+tag)
}

// Put protects a peer under a tag, or ends that.
func (s *Set) Put(id peer.ID, tag string, protected bool) {
	if protected {
		s.Protect(id, tag)
	} else {
		s.Unprotect(id, tag)
	}
}

// IsProtected implements connmgr.ConnManager, for the tags of this set alone.
func (s *Set) IsProtected(id peer.ID, tag string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, held := s.held[protection{id, tag}]
	return held
}

// Close ends all its protections, and takes no more. The host's manager stays open.
func (s *Set) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.held {
		s.manager.Unprotect(p.peer, prefix+p.tag)
	}
	s.held = nil
	return nil
}
