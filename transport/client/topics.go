package client

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// topic is what a message is published under.
type topic struct{ pubsub, content string }

// criterion is some content topics under one pubsub topic.
type criterion struct {
	pubsubTopic   string
	contentTopics []string
}

// criteria splits a subscription into the requests that a node accepts.
func (l layout) criteria(pubsubTopic string, contentTopics []string) ([]criterion, error) {
	if err := checkTopics(pubsubTopic, contentTopics); err != nil {
		return nil, err
	}
	if len(contentTopics) == 0 {
		return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "no content topic given")
	}
	topics := wanted{}
	for _, content := range contentTopics {
		shard, err := l.pubsubTopic(pubsubTopic, content)
		if err != nil {
			return nil, err
		}
		topics[topic{shard, content}] = 0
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
		last := len(criteria) - 1
		if last < 0 || criteria[last].pubsubTopic != t.pubsub || len(criteria[last].contentTopics) == size {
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
func (w wanted) earliest(topics ...topic) int64 {
	since := int64(math.MaxInt64)
	for _, t := range topics {
		if from, ok := w[t]; ok {
			since = min(since, from)
		}
	}
	return since
}
