package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// ErrEndlessHistory means that a node's pages lead nowhere, so it was abandoned.
var ErrEndlessHistory = errors.New("the node's pages never end")

const (
	defaultMaxPages = 1_000_000
	// maxBarrenPages bounds a run of pages that bring nothing new.
	maxBarrenPages = 10
)

// Pages walks every page of a query from its cursor on, and stops after an
// error. It waits out 429s, for up to Timeout a page. A limit of zero asks for
// the largest pages. After a page of over 16 MiB, it asks for smaller ones.
//
// Bad rows are in each page's Skipped. If most rows had false hashes, ErrFalseHash follows the last page.
func (c *Conn) Pages(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Page, error] {
	return func(yield func(*messages.Page, error) bool) {
		query := copyOf(query)
		query.Limit = cmp.Or(query.Limit, messages.MaxPageSize)
		walk := walk{forward: query.Forward, maxPages: cmp.Or(c.config.MaxPages, defaultMaxPages)}
		var node honesty
		for {
			var page *messages.Page
			err := c.patiently(ctx, func() (err error) {
				page, err = c.pageAsSent(ctx, query)
				return err
			})
			if errors.Is(err, errAnswerTooLarge) && query.Limit > 1 { // nwaku bounds a page by count alone
				query.Limit = min(query.Limit, messages.MaxPageSize) / 2
				continue
			}
			if err == nil {
				err = walk.step(query.Cursor, page)
				c.sift(page)
				node.add(page)
				if err != nil || node.lies >= maxFalseRun {
					err = cmp.Or(node.verdict(1), err)
				}
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if query.Cursor = page.Next; !yield(page, nil) {
				return
			}
			if query.Cursor == nil {
				break
			}
		}
		if err := node.verdict(1); err != nil {
			yield(nil, err)
		}
	}
}

// History is Pages, one entry at a time: oldest first if the query walks
// forward, and otherwise newest first. It names each bad row to the Logger.
func (c *Conn) History(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Entry, error] {
	return c.entries(ctx, query, c.logSkipped)
}

func (c *Conn) entries(ctx context.Context, query *messages.Query, skip func(*messages.SkippedRow)) iter.Seq2[*messages.Entry, error] {
	return func(yield func(*messages.Entry, error) bool) {
		for page, err := range c.pagesOfAnyRange(ctx, query) {
			if err != nil {
				yield(nil, err)
				return
			}
			for _, row := range page.Skipped {
				skip(row)
			}
			if !query.GetForward() {
				slices.Reverse(page.Entries)
			}
			for _, entry := range page.Entries {
				if !yield(entry, nil) {
					return
				}
			}
		}
	}
}

// pagesOfAnyRange is Pages for whole messages. If a node refuses a long range, it leaves out
// the bound that it walks towards, and stops there by itself.
func (c *Conn) pagesOfAnyRange(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Page, error] {
	return func(yield func(*messages.Page, error) bool) {
		mayRetry := isLong(query) && !query.HashesOnly
		for page, err := range c.Pages(ctx, query) {
			if mayRetry = mayRetry && hasCode(err, messages.Code_CODE_BAD_REQUEST); !mayRetry && !yield(page, err) {
				return
			}
		}
		if !mayRetry {
			return
		}
		open := copyOf(query)
		if open.Forward {
			open.End = 0
		} else {
			open.Start = 0
		}
		for page, err := range c.Pages(ctx, open) {
			sent := len(page.GetEntries())
			if err == nil {
				page.Entries = slices.DeleteFunc(page.Entries, func(entry *messages.Entry) bool {
					at := entry.GetMessage().GetTimestamp()
					return at != 0 && (at < query.Start || at >= query.End)
				})
			}
			if !yield(page, err) || len(page.GetEntries()) < sent {
				return
			}
		}
	}
}

// isLong reports whether a query has a range that nwaku refuses, from v0.39.1 on.
func isLong(query *messages.Query) bool {
	return query.GetStart() != 0 && query.GetEnd()-query.GetStart() > int64(24*time.Hour)
}

// walk notices, in constant memory, a node whose pages do not lead to an end.
type walk struct {
	forward  bool
	maxPages int

	pages, barren int
	// A cycle comes back to these, which move up at each power of two.
	markedCursor []byte
	markedEntry  messages.Hash
	lastEntry    messages.Hash
}

func (w *walk) step(asked *messages.Cursor, page *messages.Page) error {
	if page.Next == nil {
		return nil
	}
	w.pages++
	w.barren++
	if len(page.Entries) > 0 {
		if last := w.lastOf(page); last != w.lastEntry && last != w.markedEntry {
			w.barren, w.lastEntry = 0, last
		} else if last != w.lastEntry {
			return fmt.Errorf("%w: they go round in a circle", ErrEndlessHistory)
		}
	}
	switch next := page.Next.GetHash(); {
	case bytes.Equal(next, asked.GetHash()) || bytes.Equal(next, w.markedCursor):
		return fmt.Errorf("%w: it repeats a cursor", ErrEndlessHistory)
	case w.barren >= maxBarrenPages:
		return fmt.Errorf("%w: %d in a row brought nothing new", ErrEndlessHistory, w.barren)
	case w.pages >= w.maxPages:
		return fmt.Errorf("%w: there are over %d", ErrEndlessHistory, w.maxPages)
	case w.pages&(w.pages-1) == 0:
		w.markedCursor, w.markedEntry = next, w.lastEntry
	}
	return nil
}

// lastOf identifies the entry at which a page stops.
func (w *walk) lastOf(page *messages.Page) messages.Hash {
	entry := page.Entries[0]
	if w.forward {
		entry = page.Entries[len(page.Entries)-1]
	}
	if len(entry.Hash) == messages.HashSize {
		return messages.Hash(entry.Hash)
	}
	// Without its pubsub topic, only the cursor tells a message from its copies.
	return sha256.Sum256(page.Next.GetHash())
}
