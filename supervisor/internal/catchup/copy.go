package catchup

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Progress is how far a copy has come.
type Progress struct {
	Counts
	// First is the time of the oldest message met, and Reached that up to which all
	// have been. Both are zero until they are known.
	First, Reached int64
}

// Copy is one pass over a range of a source's history.
type Copy struct {
	To   Archive
	From Source
	// Address is the source's.
	Address string
	// Start <= time < End, in Unix nanoseconds.
	Start, End int64
	// Dialect is the only one that the source is asked in. Empty means any.
	Dialect client.Store
	// Marks say where each pubsub topic resumes. Run moves them on.
	Marks map[string]Mark
	// Report is called after each page, once it is stored.
	Report func(Progress)

	progress Progress
	honesty  honesty
}

// Mark is a place in the history of one pubsub topic.
type Mark struct {
	Cursor []byte `json:"cursor"`
	// Stored is the hash of a message from before the cursor. If the archive lacks
	// it, the mark was made for another archive.
	Stored []byte `json:"stored"`
	// The rows before the cursor count when the source is judged.
	honesty
}

// lane is the walk through one pubsub topic.
type lane struct {
	topic   string
	next    func() (*messages.Page, error, bool)
	ranged  bool
	reached int64
	barren  barrenRun
	honesty honesty
}

// Run copies the range, oldest first. It walks all topics abreast, so that its
// progress is one point in time.
func (c *Copy) Run(ctx context.Context) (Progress, error) {
	var lanes []*lane
	for _, topic := range c.To.Topics {
		l := &lane{topic: topic, honesty: c.Marks[topic].honesty}
		c.honesty = c.honesty.plus(l.honesty)
		var stop func()
		l.next, stop = iter.Pull2(c.pages(ctx, l))
		defer stop()
		lanes = append(lanes, l)
	}
	byReach := func(a, b *lane) int { return cmp.Compare(a.reached, b.reached) }
	for len(lanes) > 0 {
		l := slices.MinFunc(lanes, byReach)
		c.progress.Reached = l.reached
		page, err, _ := l.next()
		if err == nil {
			err = c.take(ctx, l, page)
		}
		if c.Report != nil {
			c.Report(c.progress)
		}
		if err != nil {
			return c.progress, err
		}
		if page.GetNext() == nil {
			lanes = slices.DeleteFunc(lanes, func(other *lane) bool { return other == l })
		}
	}
	c.progress.Reached = c.End
	return c.progress, c.honesty.verdict(fewestLies)
}

// pages walks a topic with the first of its queries that the source takes.
func (c *Copy) pages(ctx context.Context, l *lane) iter.Seq2[*messages.Page, error] {
	return func(yield func(*messages.Page, error) bool) {
		queries, err := c.queries(ctx, l.topic)
		for _, query := range queries {
			l.ranged = query.End != 0
			begun := false
			for page, pageErr := range c.From.Pages(ctx, query) {
				if err = pageErr; err == nil && !yield(page, nil) {
					return
				}
				begun = begun || err == nil
			}
			// Stores differ in how they refuse a cursor that has expired.
			staleCursor := query.Cursor != nil && isRefusal(err)
			if begun || !staleCursor && !isUnspoken(err) {
				break
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

func isUnspoken(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || messages.AsFailure(err).GetCode() == messages.Code_CODE_BAD_REQUEST
}

// queries returns the ways to ask for a topic, from the newest dialect's down. nwaku refuses
// a range of over a day, so a longer one is asked for with only one of its bounds.
func (c *Copy) queries(ctx context.Context, topic string) (queries []*messages.Query, err error) {
	resume, err := c.resumeAt(ctx, topic)
	if err != nil {
		return nil, err
	}
	if c.Dialect == client.StoreBeta2Old {
		if topic != messages.DefaultPubsubTopic {
			return nil, nil // that dialect knows no other
		}
		topic = ""
	}
	add := func(hashesOnly bool, start, end int64, cursors ...*messages.Cursor) {
		for _, cursor := range append(slices.DeleteFunc(cursors, func(c *messages.Cursor) bool { return c == nil }), nil) {
			queries = append(queries, &messages.Query{
				PubsubTopic: topic, HashesOnly: hashesOnly, Start: start, End: end, Cursor: cursor, Forward: true,
			})
		}
	}
	long := c.Start > 0 && c.End-c.Start > day
	if !long {
		add(true, c.Start, c.End, resume)
	} else if last, err := lastBefore(ctx, c.From, topic, max(c.Start-1, 1)); last != nil {
		add(true, 0, c.End, resume, &messages.Cursor{Hash: last})
	} else if err == nil {
		add(true, 0, c.End, resume)
	} else if c.Dialect == client.StoreV3 || !isUnspoken(err) {
		return nil, err
	}
	if c.Dialect == client.StoreV3 {
		return queries, nil
	}
	if long {
		add(false, c.Start, 0, resume)
	} else {
		add(false, c.Start, c.End, resume)
	}
	add(false, 0, 0, resume)
	return queries, nil
}

// resumeAt returns nil unless the topic has a mark that fits the archive.
func (c *Copy) resumeAt(ctx context.Context, topic string) (*messages.Cursor, error) {
	mark := c.Marks[topic]
	if len(mark.Stored) != messages.HashSize {
		return nil, nil
	}
	held, err := c.To.timesOf(ctx, []messages.Hash{messages.Hash(mark.Stored)})
	if len(held) == 0 {
		return nil, err
	}
	return &messages.Cursor{Hash: mark.Cursor}, nil
}

// take stores what is new in a page, and moves its lane past it.
func (c *Copy) take(ctx context.Context, l *lane, page *messages.Page) error {
	h, err := intake{to: c.To, from: c.From, address: c.Address, topic: l.topic, start: c.Start, end: c.End}.take(ctx, page)
	if c.progress.add(h.Counts); err != nil {
		return err
	}
	l.honesty, c.honesty = l.honesty.plus(h.honesty()), c.honesty.plus(h.honesty())
	if c.Marks != nil && page.GetNext() != nil {
		if err := c.mark(ctx, l, page.Next, h); err != nil {
			return err
		}
	}
	return cmp.Or(c.advance(l, h), c.honesty.verdict(maxFalseRun))
}

func (c *Copy) mark(ctx context.Context, l *lane, next *messages.Cursor, h harvest) error {
	held, err := c.To.timesOf(ctx, slices.Collect(maps.Keys(h.rows)))
	for hash := range held {
		c.Marks[l.topic] = Mark{Cursor: next.GetHash(), Stored: hash[:], honesty: l.honesty}
		break
	}
	return err
}

// advance goes by the earliest time in a page, because a message without a timestamp is
// filed here as of now.
func (c *Copy) advance(l *lane, h harvest) error {
	var earliest int64
	fruitful := false
	for _, row := range h.rows {
		if fruitful = fruitful || row.isReal(); row.at != 0 {
			earliest = min(row.at, cmp.Or(earliest, c.End))
		}
	}
	if earliest != 0 {
		l.reached = max(l.reached, earliest)
		c.progress.First = min(earliest, cmp.Or(c.progress.First, earliest))
	}
	return l.barren.add(fruitful || !l.ranged)
}
