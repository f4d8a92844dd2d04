package transport

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/protect"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// This file has what a server does as the guest of a caller's host, whose connections come
// before it and outlast it.

const (
	subscriberTag = "subscriber"
	// subscribedOnKey names, in the host's peerstore, the connection that a subscriber had when
	// the last node left.
	subscribedOnKey = "wakurouter/subscribed-on"
)

// guest is unused on the node's own host.
type guest struct {
	subscribers *protect.Set
	// wanted is how many connections the host should take.
	wanted                               int
	pruned, refusedPeers, refusedStreams incidents
}

// moveIn protects the subscribers, and takes up the connections that the host has already.
func (s *Server) moveIn() {
	s.guest.subscribers = protect.New(s.host.ConnManager())
	s.node.FollowSubscribers(func(name string, subscribed bool) {
		if id, err := peer.Decode(name); err == nil { // others come by another transport
			s.guest.subscribers.Put(id, subscriberTag, subscribed)
		}
	})
	s.watchHostLimits()
	var found []*connection
	for _, conn := range s.host.Network().Conns() {
		found = append(found, s.connections.of(conn))
	}
	s.tasks.Go(func() {
		lost := 0
		for _, c := range found {
			if !s.takeUp(c) {
				s.metrics.refusedConnections.WithLabelValues("subscription_lost").Inc()
				c.link.Close(messages.CloseShutdown) // nothing else would tell the client before its next ping
				lost++
			}
		}
		if lost > 0 {
			s.node.Logger.Warn("hung up on peers whose subscriptions ended with the last node on this host: keeping them takes a DataDir and history", "peers", lost)
		}
	})
}

// takeUp resumes the pushes on a connection that is older than the server. It returns false
// if the peer had subscriptions, and they ended with the last node.
func (s *Server) takeUp(c *connection) bool {
	id, notes := c.RemotePeer(), s.host.Peerstore()
	if subscribedOn, _ := notes.Get(id, subscribedOnKey); subscribedOn != c.ID() { // an error means none
		if s.connections.speaks(id, wire.FilterPushID, wire.LegacyFilterID) {
			s.node.Service.Resume(c.link)
		}
		return true
	}
	err := s.node.Service.Ping(c.ctx, c.link)
	if err == nil {
		_ = notes.Put(id, subscribedOnKey, "") // at worst the next node hangs up needlessly
	}
	return messages.AsFailure(err).GetCode() != messages.Code_CODE_NOT_FOUND
}

// moveOut leaves the host with no protection or stream of the server's, and with a note of its subscribers.
func (s *Server) moveOut() {
	if s.guest.subscribers == nil {
		return
	}
	for _, c := range slices.Concat(s.connections.all()...) {
		if s.guest.subscribers.IsProtected(c.RemotePeer(), subscriberTag) {
			_ = s.host.Peerstore().Put(c.RemotePeer(), subscribedOnKey, c.ID()) // without it the peer learns at its next ping
		}
		context.AfterFunc(c.link.Context(), c.link.Release)
	}
	_ = s.guest.subscribers.Close() // it cannot fail
}
