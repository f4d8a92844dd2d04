// Package subscriptions says who wants what, and until when. These are plain
// data structures, none of them safe for concurrent use. They serve the node's own actors, and
// programs have no need of them.
package subscriptions

import "slices"

// Criterion selects messages. An empty field admits any topic, except that
// messages.MailTopic must be named.
type Criterion struct {
	PubsubTopic  string
	ContentTopic string
}

// CriteriaOf returns a criterion for each distinct content topic or, if there
// are none, the one that admits them all.
func CriteriaOf(pubsubTopic string, contentTopics []string) Criteria {
	if len(contentTopics) == 0 {
		return Criteria{{PubsubTopic: pubsubTopic}: {}}
	}
	criteria := make(Criteria, len(contentTopics))
	for _, contentTopic := range contentTopics {
		criteria[Criterion{pubsubTopic, contentTopic}] = struct{}{}
	}
	return criteria
}

// Criteria is a set of criteria.
type Criteria map[Criterion]struct{}

// Without returns the members that other lacks.
func (c Criteria) Without(other Criteria) []Criterion {
	return c.Where(func(criterion Criterion) bool {
		_, both := other[criterion]
		return !both
	})
}

// Under returns a test for the criteria that an unsubscribe from these topics
// touches. An empty pubsub topic stands for all of them, and so do no content
// topics. A criterion for any pubsub topic is under each.
func Under(pubsubTopic string, contentTopics []string) func(Criterion) bool {
	named := CriteriaOf("", contentTopics)
	return func(c Criterion) bool {
		_, isNamed := named[Criterion{ContentTopic: c.ContentTopic}]
		return (isNamed || len(contentTopics) == 0) && (pubsubTopic == "" || c.PubsubTopic == "" || c.PubsubTopic == pubsubTopic)
	}
}

// Unsubscribing returns the change that an unsubscribe from these topics makes. Where
// it names one of the served pubsub topics, a criterion for any of them gives way to
// one for each of the others, so only the named one stops.
func (c Criteria) Unsubscribing(pubsubTopic string, contentTopics, served []string) (add, remove []Criterion) {
	if pubsubTopic == "" {
		return nil, c.Where(Under("", contentTopics))
	}
	isServed, others := slices.Contains(served, pubsubTopic), Criteria{}
	for _, criterion := range c.Where(Under(pubsubTopic, contentTopics)) {
		if criterion.PubsubTopic == "" {
			if !isServed {
				continue // it admits nothing there
			}
			for _, topic := range served {
				others[Criterion{topic, criterion.ContentTopic}] = struct{}{}
			}
			delete(others, Criterion{pubsubTopic, criterion.ContentTopic})
		}
		remove = append(remove, criterion)
	}
	return others.Without(c), remove
}

// Where returns the members that pass a test.
func (c Criteria) Where(passes func(Criterion) bool) []Criterion {
	var members []Criterion
	for criterion := range c {
		if passes(criterion) {
			members = append(members, criterion)
		}
	}
	return members
}
