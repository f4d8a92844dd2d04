package subscriptions

import "github.com/wakurouter/wakurouter/messages"

// Index finds the subscribers of a message at a cost that follows their number,
// however many other criteria it holds. Each subscriber S goes by an id.
type Index[S any] struct {
	audiences map[Criterion]*audience[S]
	places    map[place[S]]int
}

// audience is everyone who holds one criterion, packed for quick reading.
type audience[S any] struct {
	ids         []uint64
	subscribers []S
}

type place[S any] struct {
	audience *audience[S]
	id       uint64
}

// NewIndex returns an empty index.
func NewIndex[S any]() *Index[S] {
	return &Index[S]{audiences: map[Criterion]*audience[S]{}, places: map[place[S]]int{}}
}

// Add gives a subscriber a criterion, unless it has it.
func (x *Index[S]) Add(criterion Criterion, id uint64, subscriber S) {
	a := x.audiences[criterion]
	if a == nil {
		a = &audience[S]{}
		x.audiences[criterion] = a
	}
	if _, held := x.places[place[S]{a, id}]; !held {
		x.places[place[S]{a, id}] = len(a.ids)
		a.ids, a.subscribers = append(a.ids, id), append(a.subscribers, subscriber)
	}
}

// Remove takes a criterion from a subscriber, if it has it.
func (x *Index[S]) Remove(criterion Criterion, id uint64) {
	a := x.audiences[criterion]
	i, held := x.places[place[S]{a, id}]
	if !held {
		return
	}
	last := len(a.ids) - 1
	a.ids[i], a.subscribers[i] = a.ids[last], a.subscribers[last]
	x.places[place[S]{a, a.ids[i]}] = i
	delete(x.places, place[S]{a, id})
	clear(a.subscribers[last:])
	a.ids, a.subscribers = a.ids[:last], a.subscribers[:last]
	if last == 0 {
		delete(x.audiences, criterion)
	}
}

// Match appends to found each subscriber that wants these topics, once.
func (x *Index[S]) Match(found []S, pubsubTopic, contentTopic string) []S {
	criteria := []Criterion{{pubsubTopic, contentTopic}, {pubsubTopic, ""}, {"", contentTopic}, {"", ""}}
	if pubsubTopic == messages.MailTopic {
		criteria = criteria[:2]
	}
	earlier := make([]*audience[S], 0, 4)
	for _, criterion := range criteria {
		a := x.audiences[criterion]
		if a == nil {
			continue
		}
		for i, id := range a.ids {
			if !x.inAny(earlier, id) {
				found = append(found, a.subscribers[i])
			}
		}
		earlier = append(earlier, a)
	}
	return found
}

func (x *Index[S]) inAny(audiences []*audience[S], id uint64) bool {
	for _, a := range audiences {
		if _, held := x.places[place[S]{a, id}]; held {
			return true
		}
	}
	return false
}
