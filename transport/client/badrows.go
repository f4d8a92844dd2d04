package client

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// maxFalseRun is how many false hashes a walk bears before it judges the node by what
	// it has sent so far. An old archive may begin with a run of them.
	maxFalseRun = 10_000
	// fewestLies is how many false hashes it takes to fail a search, which often lists only a few rows.
	fewestLies = 10
	maxBadRows = 4096
)

// sift moves the bad rows of a page from its Entries to its Skipped.
func (c *Conn) sift(page *messages.Page) {
	page.Entries = slices.DeleteFunc(page.Entries, func(entry *messages.Entry) bool {
		row := flawOf(entry)
		if row == nil {
			return false
		}
		if c.config.Store == StoreBeta2Old { // which has no other topic
			row.Hash = messages.NewEntry(messages.DefaultPubsubTopic, entry.Message, 0).Hash
		}
		page.Skipped = append(page.Skipped, row)
		return true
	})
}

// flawOf returns nil for a sound entry.
func flawOf(entry *messages.Entry) *messages.SkippedRow {
	row := &messages.SkippedRow{Hash: entry.Hash}
	switch topic := entry.GetMessage().GetContentTopic(); {
	case hasFalseHash(entry):
		row.FalseHash, row.Reason = true, "its hash is not that of the message"
	case !utf8.ValidString(topic):
		row.Reason = fmt.Sprintf("content topic %.80q is not UTF-8 text", topic)
	case !utf8.ValidString(entry.PubsubTopic):
		row.Reason = fmt.Sprintf("pubsub topic %.80q is not UTF-8 text", entry.PubsubTopic)
	default:
		return nil
	}
	if sent := entry.GetMessage().GetTimestamp(); sent != 0 {
		row.Reason += "; it is dated " + time.Unix(0, sent).UTC().Format(time.RFC3339Nano)
	}
	return row
}

// hasFalseHash passes what it cannot check: the first v3 nodes sent no pubsub topic.
func hasFalseHash(entry *messages.Entry) bool {
	if entry.GetMessage() == nil || entry.GetPubsubTopic() == "" {
		return false
	}
	hash := messages.HashOf(entry.GetPubsubTopic(), entry.GetMessage())
	return !bytes.Equal(hash[:], entry.GetHash())
}

// honesty counts a node's rows. A topic that is not text is no lie, since any publisher can send one.
type honesty struct{ rows, lies int }

func (h *honesty) add(page *messages.Page) {
	h.rows += len(page.Entries) + len(page.Skipped)
	for _, row := range page.Skipped {
		if row.FalseHash {
			h.lies++
		}
	}
}

// verdict returns ErrFalseHash if most of the rows, and at least so many, have a false hash.
func (h *honesty) verdict(atLeast int) error {
	if h.lies < atLeast || 2*h.lies <= h.rows {
		return nil
	}
	return fmt.Errorf("%w: %d of its %d", ErrFalseHash, h.lies, h.rows)
}

func (c *Conn) logSkipped(row *messages.SkippedRow) {
	hash := cmp.Or(fmt.Sprintf("%#x", row.Hash), "unknown")
	c.config.logger().Warn("skipped a bad message", "node", c.to.hostPort(), "hash", hash, "reason", row.Reason)
}

// badRows are those that a node's history was found to have, by hash, so that each is fetched and named once.
type badRows struct {
	*lru.Cache[string, *messages.SkippedRow]
}

func newBadRows() badRows {
	known, _ := lru.New[string, *messages.SkippedRow](maxBadRows) // fails only without a size
	return badRows{known}
}

func (b badRows) note(conn *Conn, row *messages.SkippedRow) {
	if known, _ := b.ContainsOrAdd(string(row.Hash), row); !known {
		conn.logSkipped(row)
	}
}
