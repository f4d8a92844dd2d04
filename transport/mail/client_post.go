package mail

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

const (
	// postPoW is what the Status app proves, so that other nodes forward it too.
	postPoW = 0.002
	// maxPostTries is a second or two of mining.
	maxPostTries = 1 << 21
)

// Post sends data as it is, in an envelope that lives for ttl, which is rounded
// up to a second. If the node confirms envelopes, as this package's does once
// they are on disk, Post waits for that.
func (c *Client) Post(ctx context.Context, topic Topic, data []byte, ttl time.Duration) (Envelope, error) {
	envelope, err := c.seal(topic, data, ttl)
	if err != nil {
		return Envelope{}, err
	}
	encoded := envelope.Encode()
	if len(encoded) > messages.MaxEnvelopeSize {
		return Envelope{}, fmt.Errorf("envelope is %d bytes, and the limit is %d", len(encoded), messages.MaxEnvelopeSize)
	}
	var packet wakuv1.Packer
	packet.Add(encoded)
	if err := c.post(ctx, packet.Take()); err != nil {
		return Envelope{}, err
	}
	return Envelope(envelope), nil
}

// seal returns an envelope with the work that the node asks for.
func (c *Client) seal(topic Topic, data []byte, ttl time.Duration) (wakuv1.Envelope, error) {
	now, seconds := time.Now().Unix(), int64(math.Ceil(ttl.Seconds()))
	if seconds <= 0 || now+seconds > math.MaxUint32 {
		return wakuv1.Envelope{}, fmt.Errorf("TTL of %v is not positive, or ends after the year 2105", ttl)
	}
	envelope := wakuv1.Envelope{Expiry: uint32(now + seconds), TTL: uint32(seconds), Topic: topic, Data: data}
	required := math.Float64frombits(c.minPoW.Load())
	// Twice, to leave room for a node whose clock is behind or that counts size otherwise.
	if !envelope.Mine(max(2*required, postPoW), maxPostTries) && !envelope.Proves(required, 0) {
		return envelope, fmt.Errorf("the node asks for a proof of work of %g, which is out of reach: try less data or a shorter TTL", required)
	}
	return envelope, nil
}

func (c *Client) post(ctx context.Context, body []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := c.deadline(ctx)
	defer cancel()
	p := &post{batch: wakuv1.Hash(body), confirmed: make(chan wakuv1.Confirmation, 1)}
	defer c.posts.add(p)()
	if err := c.conn.Write(wakuv1.MessagesCode, body); err != nil || !c.confirms.Load() {
		return err
	}
	confirmation, err := await(ctx, c, p.confirmed)
	if len(confirmation.Refusals) > 0 {
		return fmt.Errorf("the node refused the envelope: %.200q", confirmation.Refusals[0].Text)
	}
	return err
}

// posts are the packets that wait for their confirmation.
type posts struct {
	mu      sync.Mutex
	waiting map[*post]struct{}
}

type post struct {
	batch     messages.Hash
	confirmed chan wakuv1.Confirmation
}

func (ps *posts) add(p *post) (remove func()) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.waiting[p] = struct{}{}
	return func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		delete(ps.waiting, p)
	}
}

func (ps *posts) confirm(body []byte) error {
	confirmation, err := wakuv1.DecodeConfirmation(body)
	if err != nil {
		return err
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for p := range ps.waiting {
		if p.batch == confirmation.Batch {
			p.confirmed <- confirmation
			delete(ps.waiting, p)
		}
	}
	return nil
}
