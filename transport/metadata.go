package transport

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// answerMetadata tells a peer the node's cluster and shards. It is for the peer to leave if they
// do not suit it: only the peer manager drops anyone for that, and only relay peers.
func (s *Server) answerMetadata(x *exchange) ([]byte, error) {
	theirs := &wire.Metadata{}
	if err := x.admit(theirs); err != nil {
		return nil, err
	}
	s.noteMetadata(x.conn, theirs)
	x.conn.foreign.Store(s.namesOtherCluster(theirs))
	s.askForLateShards(x.conn)
	return proto.Marshal(s.metadata())
}

func (s *Server) metadata() *wire.Metadata {
	shards := s.node.Cluster.Shards()
	return &wire.Metadata{ClusterId: new(uint32(s.node.Cluster.ID)), Shards: shards, ShardsUnpacked: shards}
}

func (s *Server) namesOtherCluster(theirs *wire.Metadata) bool {
	return theirs != nil && theirs.ClusterId != nil && theirs.GetClusterId() != uint32(s.node.Cluster.ID)
}

func (s *Server) noteMetadata(c *connection, theirs *wire.Metadata) {
	shards := theirs.GetShards()
	if len(shards) == 0 {
		shards = theirs.GetShardsUnpacked()
	}
	c.shards.Store(&shards)
	if theirs.ClusterId != nil {
		s.noteMismatch(c, s.judge.Metadata(theirs.GetClusterId(), shards))
	}
}

func (s *Server) noteRelaying(id peer.ID) {
	if c := s.connections.latestOf(id); c != nil {
		c.relays.Store(true)
		s.askForLateShards(c)
	}
}

// askForLateShards asks, once, a peer that has named no shard and yet relays. nwaku dials its
// static nodes before it joins its shards, and does not say them again.
func (s *Server) askForLateShards(c *connection) {
	if shards := c.shards.Load(); shards != nil && len(*shards) == 0 && c.relays.Load() && !c.askedAgain.Swap(true) {
		go s.askMetadata(c.ctx, c) // it ends with the connection, and a stream's handler may outlast the server's tasks
	}
}

// askMetadata returns nil if there is no answer. Old nodes have no metadata, so that is no fault.
func (s *Server) askMetadata(ctx context.Context, c *connection) *wire.Metadata {
	ours, _ := proto.Marshal(s.metadata()) // it holds only numbers
	theirs := &wire.Metadata{}
	if answer, err := s.ask(ctx, c, wire.MetadataID, ours, wire.MaxMetadataFrame); err != nil || wire.Decode(answer, theirs) != nil {
		return nil
	}
	s.noteMetadata(c, theirs)
	return theirs
}
