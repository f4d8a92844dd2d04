package client

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// topic is what a message is published under. In a subscription, an empty
// content topic means all.
type topic struct{ pubsub, content string }

// criterion is some content topics under one pubsub topic. None means all.
type criterion struct {
	pubsubTopic   string
	contentTopics []string
}

// criteria splits a subscription into the requests that a node accepts.
func (l layout) criteria(pubsubTopic string, contentTopics []string) ([]criterion, error) {
	if err := checkTopics(pubsubTopic, contentTopics); err != nil {
		return nil, err
	}
	topics := wanted{}
	for _, content := range contentTopics {
		shard, err := l.pubsubTopic(pubsubTopic, content)
		if err != nil {
			return nil, err
		}
		topics[topic{shard, content}] = 0
	}
	if len(contentTopics) == 0 {
		for _, shard := range l.cluster.Topics() {
			topics[topic{pubsub: cmp.Or(pubsubTopic, shard)}] = 0
		}
	}
	return topics.criteria(messages.MaxContentTopics), nil
}

// checkTopics validates each topic, however many there are.
func checkTopics(pubsubTopic string, contentTopics []string) error {
	err := (&messages.Subscribe{PubsubTopic: pubsubTopic}).Validate()
	for i := 0; err == nil && i < len(contentTopics); i++ {
		err = (&messages.Subscribe{ContentTopics: contentTopics[i : i+1]}).Validate()
	}
	return err
}

// wanted holds a Client's subscriptions, each with the time from which history
// belongs to it.
type wanted map[topic]int64

func topicsOf(criteria []criterion) []topic {
	var topics []topic
	for _, one := range criteria {
		if len(one.contentTopics) == 0 {
			topics = append(topics, topic{pubsub: one.pubsubTopic})
		}
		for _, content := range one.contentTopics {
			topics = append(topics, topic{one.pubsubTopic, content})
		}
	}
	return topics
}

// criteria groups the topics, at most size to a group.
func (w wanted) criteria(size int) []criterion {
	var criteria []criterion
	for _, t := range slices.SortedFunc(maps.Keys(w), compareTopics) {
		if t.content == "" {
			criteria = append(criteria, criterion{pubsubTopic: t.pubsub})
			continue
		}
		last := len(criteria) - 1
		if last < 0 || criteria[last].pubsubTopic != t.pubsub || len(criteria[last].contentTopics)%size == 0 {
			last, criteria = last+1, append(criteria, criterion{pubsubTopic: t.pubsub})
		}
		criteria[last].contentTopics = append(criteria[last].contentTopics, t.content)
	}
	return criteria
}

func compareTopics(a, b topic) int {
	return cmp.Or(cmp.Compare(a.pubsub, b.pubsub), cmp.Compare(a.content, b.content))
}

// earliest returns the first time from which any of the topics is wanted.
func (w wanted) earliest(topics ...topic) (since int64, found bool) {
	since = math.MaxInt64
	for _, t := range topics {
		if from, ok := w[t]; ok {
			since, found = min(since, from), true
		}
	}
	return since, found
}

// since returns the time from which messages like this one are wanted, if they are.
func (w wanted) since(entry *messages.Entry) (int64, bool) {
	pubsub := entry.GetPubsubTopic()
	return w.earliest(topic{pubsub, entry.GetMessage().GetContentTopic()}, topic{pubsub: pubsub})
}
