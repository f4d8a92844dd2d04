package httpapi

import (
	"cmp"
	"maps"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// topRows is the length of each table of the status page.
const topRows = 8

// census is the part of the status page that takes a walk over every peer.
type census struct {
	Peers        int        `json:"peers"`
	BusiestPeers []peerRow  `json:"busiestPeers"`
	Topics       []topicRow `json:"topics"`

	Mismatches []mismatchRow `json:"mismatches"`
}

// mismatchRow is the connected peers that differ from the node in one way.
type mismatchRow struct {
	Text  string `json:"text"`
	Peers int    `json:"peers"`
	// Agent is that of one of them.
	Agent string `json:"agent"`
}

type peerRow struct {
	ID    string `json:"id"`
	Agent string `json:"agent"`
	usage
}

type topicRow struct {
	PubsubTopic  string `json:"pubsubTopic"`
	ContentTopic string `json:"contentTopic"`
	Subscribers  int    `json:"subscribers"`
}

func takeCensus(node Node) census {
	peers := slices.Clone(node.Peers())
	slices.SortFunc(peers, func(a, b *messages.Peer) int {
		return cmp.Or(cmp.Compare(b.GetRequests(), a.GetRequests()), cmp.Compare(b.GetPushes(), a.GetPushes()), cmp.Compare(a.GetId(), b.GetId()))
	})
	result := census{Peers: len(peers), BusiestPeers: []peerRow{}}
	for _, peer := range peers[:min(len(peers), topRows)] {
		result.BusiestPeers = append(result.BusiestPeers, peerRow{ID: peer.GetId(), Agent: peer.GetAgent(), usage: usageOf(peer)})
	}
	result.Topics, result.Mismatches = topTopics(node.Subscribers()), topMismatches(peers)
	return result
}

func topMismatches(peers []*messages.Peer) []mismatchRow {
	byText := map[string]mismatchRow{}
	for _, peer := range peers {
		if text := peer.GetMismatch(); text != "" {
			byText[text] = mismatchRow{Text: text, Peers: byText[text].Peers + 1, Agent: peer.GetAgent()}
		}
	}
	rows := slices.SortedFunc(maps.Values(byText), func(a, b mismatchRow) int { return cmp.Or(b.Peers-a.Peers, cmp.Compare(a.Text, b.Text)) })
	return orEmpty(slices.Clone(rows[:min(len(rows), topRows)]))
}

func topTopics(subscribers []*messages.Subscriber) []topicRow {
	counts := map[filterCriterion]int{}
	for _, subscriber := range subscribers {
		for _, criterion := range criteriaOf(subscriber) {
			counts[criterion]++
		}
	}
	rows := make([]topicRow, 0, len(counts))
	for criterion, count := range counts {
		rows = append(rows, topicRow{PubsubTopic: criterion.PubsubTopic, ContentTopic: criterion.ContentTopic, Subscribers: count})
	}
	slices.SortFunc(rows, func(a, b topicRow) int {
		return cmp.Or(b.Subscribers-a.Subscribers, cmp.Compare(a.ContentTopic, b.ContentTopic), cmp.Compare(a.PubsubTopic, b.PubsubTopic))
	})
	return slices.Clone(rows[:min(len(rows), topRows)])
}
