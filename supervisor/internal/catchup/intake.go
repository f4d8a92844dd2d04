package catchup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// undated stands for the time of a message without a timestamp, which is filed as of its copying.
const undated = math.MaxInt64

var errFalseHash = errors.New("its hash is not that of the message")

// Source is another node's history. A *client.Conn is one.
type Source interface {
	Pages(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Page, error]
}

// onePage returns the first page of a query.
func onePage(ctx context.Context, from Source, query *messages.Query) (*messages.Page, error) {
	for page, err := range from.Pages(ctx, query) {
		return page, err
	}
	return &messages.Page{}, nil
}

// Counts say what became of the messages that a source listed.
type Counts struct {
	// Copied, Present and Skipped count the messages that were stored, that were
	// there already, and that could not be had or were refused.
	Copied, Present, Skipped int64
	// TooLarge and Bad count those of Skipped that were refused for their size, and
	// for being invalid or having a false hash.
	TooLarge, Bad int64
}

func (c *Counts) add(more Counts) {
	c.Copied, c.Present, c.Skipped = c.Copied+more.Copied, c.Present+more.Present, c.Skipped+more.Skipped
	c.TooLarge, c.Bad = c.TooLarge+more.TooLarge, c.Bad+more.Bad
}

// sighting is what is known of a listed row. It is zero if the source did not deliver it.
type sighting struct {
	// at is its time in the archive, or the time that it would have.
	at   int64
	flaw flaw
}

func (s sighting) isReal() bool { return s != sighting{} }

// harvest is what came of one page. A row that was refused before is not counted again.
type harvest struct {
	Counts
	rows map[messages.Hash]sighting
}

// intake stores what one source lists of a pubsub topic and a range, and the archive lacks.
type intake struct {
	to             Archive
	from           Source
	address, topic string
	start, end     int64
	// mindsTrims makes take fail with overtaken, rather than fetch what a trim has just removed.
	mindsTrims bool
}

// overtaken is the time up to which the archive has been trimmed, past the start of a listing.
type overtaken int64

func (overtaken) Error() string { return "retention has overtaken the listing" }

// take returns its counts also with an error.
func (in intake) take(ctx context.Context, page *messages.Page) (h harvest, err error) {
	h.rows = map[messages.Hash]sighting{}
	lacking := map[messages.Hash]*messages.Entry{}
	if err := in.read(page, func(hash messages.Hash, entry *messages.Entry) error {
		lacking[hash] = entry
		return nil
	}, &h); err != nil {
		return h, err
	}
	held, err := in.to.timesOf(ctx, slices.Collect(maps.Keys(lacking)))
	if err != nil {
		return h, err
	}
	for hash, entry := range lacking {
		if at, isHeld := held[hash]; isHeld {
			h.rows[hash], h.Present = sighting{at: at}, h.Present+1
		} else if why := in.to.Refused.flawOf(in.address, hash); why != "" {
			h.rows[hash] = sighting{flaw: why}
		} else if in.covers(entry) {
			continue
		}
		delete(lacking, hash)
	}
	if in.mindsTrims && len(lacking) > 0 {
		if before, err := in.to.fullBefore(ctx); err != nil || before > in.start {
			return h, cmp.Or[error](err, overtaken(before))
		}
	}
	if err := in.fetch(ctx, lacking, &h); err != nil {
		return h, err
	}
	return h, in.store(ctx, page.GetEntries(), lacking, &h)
}

// read gives each sound entry of a page its hash and passes it to keep, and refuses the others.
func (in intake) read(page *messages.Page, keep func(messages.Hash, *messages.Entry) error, h *harvest) error {
	for _, row := range page.GetSkipped() {
		if len(row.Hash) != messages.HashSize {
			return client.ErrFalseHash
		}
		why := invalid
		if row.FalseHash {
			why = falseHash
		}
		in.refuse(messages.Hash(row.Hash), why, errors.New(row.Reason), h)
	}
	for _, entry := range page.GetEntries() {
		given := entry.Hash
		if entry.Message != nil { // some dialects leave out the topic or the hash
			entry.PubsubTopic = cmp.Or(entry.PubsubTopic, in.topic)
			entry.Hash = messages.NewEntry(entry.PubsubTopic, entry.Message, 0).Hash
		}
		if len(given) == messages.HashSize && !slices.Equal(given, entry.Hash) {
			in.refuse(messages.Hash(given), falseHash, errFalseHash, h)
		} else if err := keep(messages.Hash(entry.Hash), entry); err != nil {
			return err
		}
	}
	return nil
}

func (in intake) refuse(hash messages.Hash, why flaw, cause error, h *harvest) {
	if in.to.Refused.flawOf(in.address, hash) == "" {
		h.Skipped, h.Bad = h.Skipped+1, h.Bad+1
	}
	in.to.Refused.note(in.address, hash, why, cause)
	h.rows[hash] = sighting{flaw: why}
}

// covers takes the source's word for a message without a timestamp.
func (in intake) covers(entry *messages.Entry) bool {
	at := entry.GetMessage().GetTimestamp()
	return at == 0 || in.start <= at && at < in.end
}

// fetch replaces the entries that are only a hash, where the source still has them.
func (in intake) fetch(ctx context.Context, lacking map[messages.Hash]*messages.Entry, h *harvest) error {
	var hashes [][]byte
	for _, entry := range lacking {
		if entry.Message == nil {
			hashes = append(hashes, entry.Hash)
		}
	}
	keep := func(hash messages.Hash, entry *messages.Entry) error {
		if lacking[hash] == nil {
			return fmt.Errorf("%w: it was not asked for", client.ErrFalseHash)
		}
		lacking[hash] = entry
		return nil
	}
	for batch := range slices.Chunk(hashes, messages.MaxPageSize) {
		pages := 0
		for page, err := range in.from.Pages(ctx, &messages.Query{Hashes: batch, Forward: true}) {
			if err != nil {
				return err
			}
			if pages++; pages > len(batch)+1 {
				return fmt.Errorf("%w: %d pages for %d messages", client.ErrEndlessHistory, pages, len(batch))
			}
			if err := in.read(page, keep, h); err != nil {
				return err
			}
			if page.Next == nil {
				break // the source is judged by all that it lists, and not by these
			}
		}
	}
	return nil
}

// store keeps the order of the listing, for the messages without a timestamp.
func (in intake) store(ctx context.Context, listed []*messages.Entry, lacking map[messages.Hash]*messages.Entry, h *harvest) error {
	var wanted []*messages.Entry
	for _, row := range listed {
		hash := messages.Hash(row.Hash)
		entry := lacking[hash]
		if _, settled := h.rows[hash]; settled || entry == nil || !in.covers(entry) {
			continue
		}
		if entry.Message == nil {
			h.rows[hash], h.Skipped = sighting{}, h.Skipped+1
		} else {
			h.rows[hash], wanted = sighting{at: cmp.Or(entry.Message.Timestamp, undated)}, append(wanted, entry)
		}
	}
	kept, err := in.to.add(ctx, wanted)
	if h.Copied += int64(kept); err != nil {
		return err
	}
	h.Skipped += int64(len(wanted) - kept)
	for _, entry := range wanted {
		hash := messages.Hash(entry.Hash)
		why := in.to.Refused.flawOf(in.address, hash)
		if why == "" {
			continue
		}
		if h.rows[hash] = (sighting{flaw: why}); why == tooLarge {
			h.TooLarge++
		} else {
			h.Bad++
		}
	}
	return nil
}
