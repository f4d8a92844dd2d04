// Package subscriptions says who wants what, and until when. These are plain
// data structures, none of them safe for concurrent use.
package subscriptions

import (
	"maps"
	"slices"
)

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
	var rest []Criterion
	for criterion := range c {
		if _, both := other[criterion]; !both {
			rest = append(rest, criterion)
		}
	}
	return rest
}

// Under returns the members that an unsubscribe from these topics removes. An
// empty pubsub topic stands for all of them, and so do no content topics. A
// member for any pubsub topic is under each.
func (c Criteria) Under(pubsubTopic string, contentTopics []string) []Criterion {
	if pubsubTopic == "" || len(contentTopics) == 0 {
		named := CriteriaOf("", contentTopics)
		return slices.DeleteFunc(slices.Collect(maps.Keys(c)), func(member Criterion) bool {
			_, isNamed := named[Criterion{ContentTopic: member.ContentTopic}]
			otherPubsub := pubsubTopic != "" && member.PubsubTopic != "" && member.PubsubTopic != pubsubTopic
			return otherPubsub || len(contentTopics) > 0 && !isNamed
		})
	}
	var members []Criterion
	for named := range CriteriaOf(pubsubTopic, contentTopics) {
		for _, candidate := range []Criterion{named, {ContentTopic: named.ContentTopic}} {
			if _, held := c[candidate]; held {
				members = append(members, candidate)
			}
		}
	}
	return members
}
