package httpapi

import (
	"net/http"
	"slices"
	"strconv"

	libp2ppeer "github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// The views of the peer list that nwaku has. The node lists only the peers that are connected.

const reconciliationID, transferID = "/vac/waku/reconciliation/1.0.0", "/vac/waku/transfer/1.0.0"

var (
	// serviceProtocols make a peer one that serves others, and countedProtocols are those in the statistics.
	serviceProtocols = []string{
		wire.RelayID, wire.FilterSubscribeID, wire.StoreID, wire.StoreBeta4ID, wire.LegacyLightpushID, wire.LightpushID,
		wire.PeerExchangeID, reconciliationID, transferID,
	}
	countedProtocols = []string{
		wire.RelayID, wire.FilterSubscribeID, wire.FilterPushID, wire.StoreID, wire.StoreBeta4ID, wire.LightpushID,
		wire.LegacyLightpushID, wire.PeerExchangeID, reconciliationID,
	}
)

// originOf has nwaku's word for a peer's source.
func originOf(peer *messages.Peer) string {
	switch book.Kind(peer.GetSource()) {
	case book.Configured:
		return "Static"
	case book.DNS:
		return "Dns"
	case book.Discv5:
		return "Discv5"
	case book.PeerExchange:
		return "PeerExchange"
	default:
		return "UnknownOrigin"
	}
}

func peersWhere(peers []*messages.Peer, passes func(*messages.Peer) bool) []adminPeer {
	passing := []adminPeer{}
	for _, peer := range peers {
		if passes(peer) {
			passing = append(passing, adminPeerOf(peer))
		}
	}
	return passing
}

func onePeer(m *monitor, w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	if found := peersWhere(m.node.Peers(), func(peer *messages.Peer) bool { return peer.GetId() == id }); len(found) > 0 {
		reply(w, http.StatusOK, found[0])
	} else if _, err := libp2ppeer.Decode(id); err != nil {
		refuse(w, badRequest("%.80q is not a peer id", id))
	} else {
		refuse(w, messages.Failf(messages.Code_CODE_NOT_FOUND, "no peer with the id %.80q is connected", id))
	}
}

func servicePeers(m *monitor, w http.ResponseWriter, _ *http.Request) {
	serving := []adminPeer{}
	for _, peer := range m.node.Peers() {
		row := adminPeerOf(peer)
		row.Protocols = slices.DeleteFunc(slices.Clone(serviceProtocols), func(id string) bool { return !slices.Contains(peer.GetProtocols(), id) })
		if len(row.Protocols) > 0 {
			serving = append(serving, row)
		}
	}
	reply(w, http.StatusOK, serving)
}

// onShard gives a route the shard in its path.
func onShard(handle func(m *monitor, w http.ResponseWriter, shard uint16)) nodeHandler {
	return func(m *monitor, w http.ResponseWriter, r *http.Request) {
		shard, err := strconv.ParseUint(r.PathValue("shard"), 10, 16)
		if err != nil {
			refuse(w, badRequest("shard %.40q is not a number from 0 to 65535", r.PathValue("shard")))
			return
		}
		handle(m, w, uint16(shard))
	}
}

func connectedOnShard(m *monitor, w http.ResponseWriter, shard uint16) {
	topic := clusterOf(m.node).ShardTopic(shard)
	reply(w, http.StatusOK, peersWhere(m.node.Peers(), func(peer *messages.Peer) bool {
		return slices.Contains(peer.GetShards(), uint32(shard)) || slices.Contains(peer.GetRelayTopics(), topic)
	}))
}

type peersOfShard struct {
	Shard uint16      `json:"shard"`
	Peers []adminPeer `json:"peers"`
}

// membership gives the pubsub topics on which a peer relays, or those on which it is in the mesh.
type membership func(*messages.Peer) []string

var relaying, meshed membership = (*messages.Peer).GetRelayTopics, (*messages.Peer).GetMeshTopics

func (topicsOf membership) on(cluster messages.Cluster, peers []*messages.Peer, shard uint16) peersOfShard {
	topic := cluster.ShardTopic(shard)
	return peersOfShard{shard, peersWhere(peers, func(peer *messages.Peer) bool { return slices.Contains(topicsOf(peer), topic) })}
}

func (topicsOf membership) byShard(cluster messages.Cluster, peers []*messages.Peer) []peersOfShard {
	shards := []peersOfShard{}
	for _, shard := range slices.Sorted(slices.Values(cluster.Shards())) {
		shards = append(shards, topicsOf.on(cluster, peers, uint16(shard)))
	}
	return shards
}

func (topicsOf membership) serveAll(m *monitor, w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, topicsOf.byShard(clusterOf(m.node), m.node.Peers()))
}

func (topicsOf membership) serveShard(m *monitor, w http.ResponseWriter, shard uint16) {
	reply(w, http.StatusOK, topicsOf.on(clusterOf(m.node), m.node.Peers(), shard))
}

// count has the peers on each shard and, under total, those on any.
func (topicsOf membership) count(cluster messages.Cluster, peers []*messages.Peer, total string) map[string]int {
	counts := map[string]int{total: len(peersWhere(peers, func(peer *messages.Peer) bool { return len(topicsOf(peer)) > 0 }))}
	for _, shard := range topicsOf.byShard(cluster, peers) {
		counts[strconv.Itoa(int(shard.Shard))] = len(shard.Peers)
	}
	return counts
}

func peerStats(m *monitor, w http.ResponseWriter, _ *http.Request) {
	cluster, peers, byProtocol := clusterOf(m.node), m.node.Peers(), map[string]int{}
	for _, id := range countedProtocols {
		byProtocol[id] = 0
		for _, peer := range peers {
			if slices.Contains(peer.GetProtocols(), id) {
				byProtocol[id]++
			}
		}
	}
	reply(w, http.StatusOK, map[string]map[string]int{
		"Sum":              {"Total peers": len(peers)},
		"By Connectedness": {"Connected": len(peers), "NotConnected": 0, "CannotConnect": 0, "CanConnect": 0},
		"Relay peers":      relaying.count(cluster, peers, "Total relay peers"),
		"Mesh peers":       meshed.count(cluster, peers, "Total mesh peers"),
		"By Protocols":     byProtocol,
	})
}
