package httpapi

import (
	"net/http"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

// adminPeer is nwaku's WakuPeer, and more fields, which its clients skip.
type adminPeer struct {
	Multiaddr string   `json:"multiaddr"`
	Protocols []string `json:"protocols"`
	Shards    []uint32 `json:"shards"`
	Connected string   `json:"connected"`
	Agent     string   `json:"agent"`
	Origin    string   `json:"origin"`
	Score     float64  `json:"score"`
	Inbound   bool     `json:"inbound"`
	Usage     usage    `json:"usage"`
	Mismatch  string   `json:"mismatch,omitempty"`
	// PeerID is that of a Waku v1 peer, whose address does not hold it.
	PeerID string `json:"peerId,omitempty"`
}

type usage struct {
	Requests        uint64 `json:"requests"`
	RefusedRequests uint64 `json:"refusedRequests"`
	Pushes          uint64 `json:"pushes"`
	BytesIn         uint64 `json:"bytesIn"`
	BytesOut        uint64 `json:"bytesOut"`
}

func v1IDOf(p *messages.Peer) string {
	if strings.HasPrefix(p.GetAddress(), "/") {
		return ""
	}
	return p.GetId()
}

func usageOf(p *messages.Peer) usage {
	return usage{p.GetRequests(), p.GetRefusedRequests(), p.GetPushes(), p.GetBytesIn(), p.GetBytesOut()}
}

func adminPeerOf(peer *messages.Peer) adminPeer {
	address := peer.GetAddress()
	if strings.HasPrefix(address, "/") && !strings.Contains(address, "/p2p/") {
		address += "/p2p/" + peer.GetId()
	}
	return adminPeer{
		Multiaddr: address,
		Protocols: orEmpty(peer.GetProtocols()),
		Shards:    orEmpty(peer.GetShards()),
		Connected: "Connected",
		Agent:     peer.GetAgent(),
		Origin:    originOf(peer),
		Score:     peer.GetScore(),
		Inbound:   peer.GetInbound(),
		Usage:     usageOf(peer),
		Mismatch:  peer.GetMismatch(),
		PeerID:    v1IDOf(peer),
	}
}

func adminPeers(m *monitor, w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, peersWhere(m.node.Peers(), func(*messages.Peer) bool { return true }))
}

type filterSubscription struct {
	PeerID         string            `json:"peerId"`
	FilterCriteria []filterCriterion `json:"filterCriteria"`
}

type filterCriterion struct {
	PubsubTopic  string `json:"pubsubTopic"`
	ContentTopic string `json:"contentTopic"`
}

func adminSubscriptions(m *monitor, w http.ResponseWriter, _ *http.Request) {
	subscribers := m.node.Subscribers()
	subscriptions := make([]filterSubscription, len(subscribers))
	for i, subscriber := range subscribers {
		subscriptions[i] = filterSubscription{PeerID: subscriber.GetPeer(), FilterCriteria: criteriaOf(subscriber)}
	}
	reply(w, http.StatusOK, subscriptions)
}

// criteriaOf lists each criterion once, however many subscriptions hold it.
func criteriaOf(subscriber *messages.Subscriber) []filterCriterion {
	criteria := make([]filterCriterion, 0, len(subscriber.GetCriteria()))
	seen := map[filterCriterion]bool{}
	for _, c := range subscriber.GetCriteria() {
		if criterion := (filterCriterion{c.GetPubsubTopic(), c.GetContentTopic()}); !seen[criterion] {
			seen[criterion] = true
			criteria = append(criteria, criterion)
		}
	}
	return criteria
}
