package mail

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"iter"
	"math"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

const (
	// maxPageMemory bounds what a mailserver can make a client hold for one page.
	maxPageMemory = 256 << 20
	// envelopeOverhead is about what an envelope takes beside its bytes.
	envelopeOverhead = 128
	// requestTTL is what status-go gives the envelope of a request.
	requestTTL = 50 * time.Second
)

// Query picks envelopes from a mailserver's history.
type Query struct {
	// Topics are the topics wanted. None means all.
	Topics []Topic
	// From and To bound Envelope.Sent, to the second, and are both inside the
	// range. Zero means no bound.
	From, To time.Time
	// PageSize is how many envelopes to ask for at a time. Zero means the most,
	// which is 1,000.
	PageSize int
}

// History yields the envelopes that match the query, following cursors to the
// end. An error is the last thing yielded. The order is the mailserver's: this
// package's goes from old to new.
func (c *Client) History(ctx context.Context, query Query) iter.Seq2[Envelope, error] {
	return func(yield func(Envelope, error) bool) {
		if err := c.walk(ctx, query, func(e Envelope) bool { return yield(e, nil) }); err != nil {
			yield(Envelope{}, err)
		}
	}
}

func (c *Client) walk(ctx context.Context, query Query, yield func(Envelope) bool) error {
	if !c.config.Trusted {
		return errors.New("history comes only from a mailserver that is marked as trusted")
	}
	request, err := query.request()
	if err != nil {
		return err
	}
	topics, cursors := newTopicSet(query.Topics), make(map[messages.Hash]bool)
	for {
		page, err := c.fetch(ctx, request)
		if err != nil {
			return err
		}
		for _, e := range page.envelopes {
			// A bloom filter admits more than was asked for, and so may a server.
			wanted := topics.admits(e.Topic) && e.Sent() >= int64(request.Lower) && e.Sent() <= int64(request.Upper)
			if wanted && !yield(Envelope(e.Envelope)) {
				return nil
			}
		}
		if request.Cursor = page.Cursor; len(page.Cursor) == 0 {
			return nil
		}
		cursor := wakuv1.Hash(page.Cursor)
		if cursors[cursor] {
			return errors.New("the mailserver gave the same cursor twice, so its history would never end")
		}
		cursors[cursor] = true
	}
}

func (q Query) request() (r wakuv1.Request, err error) {
	switch {
	case !q.To.IsZero() && q.To.Before(q.From):
		return r, errors.New("time range is reversed: it ends before it starts")
	case len(q.Topics) > messages.MaxMailTopics:
		return r, fmt.Errorf("too many topics: %d, and the limit is %d", len(q.Topics), messages.MaxMailTopics)
	case q.PageSize < 0:
		return r, fmt.Errorf("page size %d is negative", q.PageSize)
	}
	const last = math.MaxUint32 - 1 // status-go's server adds one
	if q.To.IsZero() {
		q.To = time.Unix(last, 0)
	}
	r.Lower = uint32(min(max(q.From.Unix(), 0), last))
	r.Upper = uint32(min(max(q.To.Unix(), int64(r.Lower), 1), last))
	r.Limit = messages.MaxMailPageSize
	if q.PageSize > 0 {
		r.Limit = uint32(min(q.PageSize, messages.MaxMailPageSize))
	}
	// Older mailservers insist on a bloom filter, and newer ones prefer topics.
	r.Interest = wakuv1.Interest{Topics: q.Topics, Bloom: wakuv1.BloomOf(q.Topics...)}
	if len(q.Topics) == 0 {
		r.Interest = wakuv1.Everything()
	}
	return r, nil
}

// fetch asks for one page.
func (c *Client) fetch(ctx context.Context, request wakuv1.Request) (page, error) {
	select {
	case c.pager.turn <- struct{}{}:
		defer func() { <-c.pager.turn }()
	case <-ctx.Done():
		return page{}, context.Cause(ctx)
	}
	ctx, cancel := c.deadline(ctx)
	defer cancel()
	id, body, err := c.encode(request)
	if err != nil {
		return page{}, err
	}
	answer := make(chan page, 1)
	c.pager.expect(id, answer)
	defer c.pager.expect(messages.Hash{}, nil)
	if err := c.conn.Write(wakuv1.RequestCode, body); err != nil {
		return page{}, err
	}
	p, err := await(ctx, c, answer)
	if p.Failure != "" {
		return page{}, fmt.Errorf("the mailserver refused the request: %.200q", p.Failure)
	}
	return p, err
}

func (c *Client) encode(request wakuv1.Request) (id messages.Hash, body []byte, err error) {
	if c.key == nil {
		rand.Read(request.ID[:])
		return request.ID, request.EncodePlain(), nil
	}
	frame, err := wakuv1.Sign(wakuv1.Frame(request.EncodePayload(), nil), c.identity) // status-go's server insists
	if err != nil {
		return id, nil, err
	}
	envelope, err := c.seal(Topic{}, c.key.Encrypt(frame), requestTTL)
	body = envelope.Encode()
	return wakuv1.Hash(body), body, err
}

// page is a mailserver's answer to one request.
type page struct {
	wakuv1.Completion
	envelopes []wakuv1.Received
}

// pager gathers the answer to the one request that is under way.
type pager struct {
	// turn is held for each request, since nothing in a P2P Message says which
	// one it belongs to.
	turn chan struct{}

	mu        sync.Mutex
	id        messages.Hash
	answer    chan<- page // nil between requests
	envelopes []wakuv1.Received
	size      int
}

func (p *pager) expect(id messages.Hash, answer chan<- page) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.id, p.answer, p.envelopes, p.size = id, answer, nil, 0
}

func (p *pager) collect(envelopes []wakuv1.Received) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.answer == nil {
		return nil
	}
	for _, envelope := range envelopes {
		if p.size += len(envelope.RLP) + envelopeOverhead; p.size > maxPageMemory {
			return fmt.Errorf("a page is larger than %d MiB: ask for smaller ones", maxPageMemory>>20)
		}
	}
	p.envelopes = append(p.envelopes, envelopes...)
	return nil
}

func (p *pager) complete(body []byte) error {
	completion, err := wakuv1.DecodeCompletion(body)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.answer != nil && completion.ID == p.id {
		p.answer <- page{completion, p.envelopes}
		p.answer = nil
	}
	// Under another id, they answered a request that was given up.
	p.envelopes, p.size = nil, 0
	return nil
}
