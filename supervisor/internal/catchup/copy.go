package catchup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// maxBarrenPages bounds a run of pages with no message that is real and in the range.
const maxBarrenPages = 20

// Source is another node's history. A *client.Conn is one.
type Source interface {
	Pages(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Page, error]
}

// Progress is how far a copy has come.
type Progress struct {
	// Copied, Present and Skipped count the messages that were stored, that were
	// there already, and that could not be had or were refused.
	Copied, Present, Skipped int64
	// TooLarge counts those of Skipped that were refused for their size.
	TooLarge int64
	// First is the time of the oldest message met, and Reached that up to which all
	// have been. Both are zero until they are known.
	First, Reached int64
}

// Copy is one pass over a range of a source's history.
type Copy struct {
	To   Archive
	From Source
	// Start <= time < End, in Unix nanoseconds.
	Start, End int64
	// Dialect is the only one that the source is asked in. Empty means any.
	Dialect client.Store
	// Marks say where each pubsub topic resumes. Run moves them on.
	Marks map[string]Mark
	// Report is called after each page, once it is stored.
	Report func(Progress)

	progress Progress
}

// Mark is a place in the history of one pubsub topic.
type Mark struct {
	Cursor []byte `json:"cursor"`
	// Stored is the hash of a message from before the cursor. If the archive lacks
	// it, the mark was made for another archive.
	Stored []byte `json:"stored"`
}

// lane is the walk through one pubsub topic.
type lane struct {
	topic   string
	next    func() (*messages.Page, error, bool)
	ranged  bool
	reached int64
	barren  int
}

// Run copies the range, oldest first. It walks all topics abreast, so that its
// progress is one point in time.
func (c *Copy) Run(ctx context.Context) (Progress, error) {
	var lanes []*lane
	for _, topic := range c.To.Topics {
		l := &lane{topic: topic}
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
	return c.progress, nil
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
			staleMark := query.Cursor != nil && isRefusal(err)
			unspoken := errors.Is(err, errors.ErrUnsupported) || messages.AsFailure(err).GetCode() == messages.Code_CODE_BAD_REQUEST
			if begun || !staleMark && !unspoken {
				break
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// queries returns the ways to ask for a topic, from the newest dialect's down.
func (c *Copy) queries(ctx context.Context, topic string) (queries []*messages.Query, err error) {
	cursors := []*messages.Cursor{nil}
	if mark := c.Marks[topic]; len(mark.Stored) == messages.HashSize {
		held, err := c.To.timesOf(ctx, []messages.Hash{messages.Hash(mark.Stored)})
		if err != nil {
			return nil, err
		}
		if len(held) > 0 {
			cursors = []*messages.Cursor{{Hash: mark.Cursor}, nil}
		}
	}
	if c.Dialect == client.StoreBeta2Old {
		if topic != messages.DefaultPubsubTopic {
			return nil, nil // that dialect knows no other
		}
		topic = ""
	}
	add := func(hashesOnly bool, start, end int64) {
		for _, cursor := range cursors {
			queries = append(queries, &messages.Query{
				PubsubTopic: topic, HashesOnly: hashesOnly, Start: start, End: end, Cursor: cursor, Forward: true,
			})
		}
	}
	add(true, c.Start, c.End)
	if c.Dialect != client.StoreV3 {
		add(false, c.Start, c.End)
		add(false, 0, 0)
	}
	return queries, nil
}

// take stores what is new in a page, and moves its lane past it.
func (c *Copy) take(ctx context.Context, l *lane, page *messages.Page) error {
	listed, err := c.listing(l.topic, page)
	if err != nil {
		return err
	}
	times, err := c.To.timesOf(ctx, slices.Collect(maps.Keys(listed)))
	if err != nil {
		return err
	}
	maps.DeleteFunc(listed, func(hash messages.Hash, _ *messages.Entry) bool { return times[hash] != 0 })
	c.progress.Present += int64(len(times))
	if err := c.fetch(ctx, l.topic, listed); err != nil {
		return err
	}
	var wanted []*messages.Entry
	for _, entry := range page.GetEntries() { // in order, for those without a timestamp
		hash := messages.Hash(entry.Hash)
		if entry = listed[hash]; entry.GetMessage() != nil && times[hash] == 0 && c.covers(entry) {
			wanted, times[hash] = append(wanted, entry), cmp.Or(entry.Message.Timestamp, c.End)
		}
	}
	kept, err := c.To.add(ctx, wanted)
	if c.progress.Copied += int64(kept); err != nil {
		return err
	}
	c.progress.Skipped += int64(len(listed) - kept)
	for hash := range listed {
		if c.To.Refused.flawOf("", hash) == tooLarge {
			c.progress.TooLarge, times[hash] = c.progress.TooLarge+1, c.End
		}
	}
	if c.Marks != nil && page.GetNext() != nil {
		if err := c.mark(ctx, l.topic, page.Next, times); err != nil {
			return err
		}
	}
	return c.advance(l, times)
}

// listing gives each entry of a page its hash, and returns those that may be in the range.
func (c *Copy) listing(topic string, page *messages.Page) (map[messages.Hash]*messages.Entry, error) {
	listed := map[messages.Hash]*messages.Entry{}
	for _, entry := range page.GetEntries() {
		if err := identify(entry, topic); err != nil {
			return nil, err
		}
		if c.covers(entry) {
			listed[messages.Hash(entry.Hash)] = entry
		}
	}
	return listed, nil
}

// identify fills in what a dialect leaves out of an entry, and checks what it gives.
func identify(entry *messages.Entry, topic string) error {
	if entry.Message == nil {
		if len(entry.Hash) != messages.HashSize {
			return client.ErrFalseHash
		}
		return nil
	}
	entry.PubsubTopic = cmp.Or(entry.PubsubTopic, topic)
	hash := messages.HashOf(entry.PubsubTopic, entry.Message)
	if len(entry.Hash) > 0 && !slices.Equal(entry.Hash, hash[:]) {
		return client.ErrFalseHash
	}
	entry.Hash = hash[:]
	return nil
}

// covers takes the source's word for a message without a timestamp.
func (c *Copy) covers(entry *messages.Entry) bool {
	at := entry.GetMessage().GetTimestamp()
	return at == 0 || c.Start <= at && at < c.End
}

// fetch replaces the entries that are only a hash, where the source still has them.
func (c *Copy) fetch(ctx context.Context, topic string, listed map[messages.Hash]*messages.Entry) error {
	var hashes [][]byte
	for hash, entry := range listed {
		if entry.Message == nil && c.To.Refused.flawOf("", hash) == "" {
			hashes = append(hashes, entry.Hash)
		}
	}
	for batch := range slices.Chunk(hashes, messages.MaxPageSize) {
		pages := 0
		for page, err := range c.From.Pages(ctx, &messages.Query{Hashes: batch, Forward: true}) {
			if err != nil {
				return err
			}
			if pages++; pages > len(batch)+1 {
				return fmt.Errorf("%w: %d pages for %d messages", client.ErrEndlessHistory, pages, len(batch))
			}
			for _, entry := range page.GetEntries() {
				if identify(entry, topic) != nil || listed[messages.Hash(entry.Hash)] == nil {
					return client.ErrFalseHash
				}
				listed[messages.Hash(entry.Hash)] = entry
			}
		}
	}
	return nil
}

func (c *Copy) mark(ctx context.Context, topic string, next *messages.Cursor, met map[messages.Hash]int64) error {
	held, err := c.To.timesOf(ctx, slices.Collect(maps.Keys(met)))
	for hash := range held {
		c.Marks[topic] = Mark{Cursor: next.GetHash(), Stored: hash[:]}
		break
	}
	return err
}

// advance takes the times of a page's messages. It goes by the earliest, because
// a message without a timestamp is filed here as of now.
func (c *Copy) advance(l *lane, times map[messages.Hash]int64) error {
	if len(times) == 0 {
		if l.barren++; l.ranged && l.barren >= maxBarrenPages {
			return fmt.Errorf("%w: %d in a row had no message that was asked for", client.ErrEndlessHistory, l.barren)
		}
		return nil
	}
	earliest := min(slices.Min(slices.Collect(maps.Values(times))), c.End)
	l.barren, l.reached = 0, max(l.reached, earliest)
	c.progress.First = min(earliest, cmp.Or(c.progress.First, earliest))
	return nil
}
