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
	// held has each protected peer's tags, and is nil once the set is closed.
	held map[peer.ID]map[string]bool
}

// prefix keeps the node's tags apart from the caller's, who may run a pubsub on the same topics.
const prefix = "wakurouter:"

// New returns an empty set.
func New(manager connmgr.ConnManager) *Set {
	return &Set{manager: manager, held: map[peer.ID]map[string]bool{}}
}

// Protect implements connmgr.ConnManager.
func (s *Set) Protect(id peer.ID, tag string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held == nil {
		return
	}
	if s.held[id] == nil {
		s.held[id] = map[string]bool{}
	}
	s.held[id][tag] = true
	s.manager.Protect(id, prefix+tag)
}

// Unprotect implements connmgr.ConnManager.
func (s *Set) Unprotect(id peer.ID, tag string) (protected bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.held[id][tag] { // after Close the tag may be the next node's
		return s.manager.IsProtected(id, "")
	}
	return s.drop(id, tag)
}

// UnprotectAllBut ends a peer's protection under every tag but one.
func (s *Set) UnprotectAllBut(id peer.ID, kept string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for tag := range s.held[id] {
		if tag != kept {
			s.drop(id, tag)
		}
	}
}

// drop needs the lock.
func (s *Set) drop(id peer.ID, tag string) (protected bool) {
	if delete(s.held[id], tag); len(s.held[id]) == 0 {
		delete(s.held, id)
	}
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
	return s.held[id][tag]
}

// Close ends all its protections, and takes no more. The host's manager stays open.
func (s *Set) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, tags := range s.held {
		for tag := range tags {
			s.drop(id, tag)
		}
	}
	s.held = nil
	return nil
}
