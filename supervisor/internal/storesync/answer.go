package storesync

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// The limits of our own protocol.
const (
	// MaxRanges bounds those of a request.
	MaxRanges = 256
	// MaxHashes bounds those of a request.
	MaxHashes = 1000
	// MaxBytes is the most of messages that a request may ask for. The last may go beyond.
	MaxBytes = 3 << 20

	maxRequestFrame, maxReplyFrame = 1 << 20, 8 << 20
	// A range of up to maxListed items is listed. Any other is cut into at most fanOut parts.
	maxListed, fanOut = 64, 16
	// describedBytes keeps a reply short enough for a slow link that often breaks.
	describedBytes = 128 << 10
	// answerWithin is less than an asker waits. The first sums of a large archive may take several turns.
	answerWithin = 20 * time.Second
)

// answer serves one request of one of our own nodes.
func (s *Service) answer(ctx context.Context, v visitor) error {
	frame, err := v.read(stepTimeout, maxRequestFrame)
	if err != nil {
		return err
	}
	reply, err := s.replyTo(ctx, frame, v.named)
	if err != nil {
		reply = &Reply{Failure: "the request is malformed, or the store has failed"}
		if v.named { // the store's words may name paths and hosts
			reply.Failure = strings.ToValidUTF8(err.Error(), "?")
		}
	}
	encoded, encodeErr := proto.Marshal(reply)
	if encodeErr != nil {
		return errors.Join(err, encodeErr)
	}
	return errors.Join(err, v.write(encoded))
}

func refuseRequest(v visitor) {
	if _, err := v.read(stepTimeout, 16<<10); err == nil || errors.As(err, new(tooLong)) {
		encoded, _ := proto.Marshal(&Reply{Refused: true}) // a bool always encodes
		_ = v.write(encoded)                               // the asker takes silence for a failure
	}
}

func (s *Service) replyTo(ctx context.Context, frame []byte, named bool) (*Reply, error) {
	request := &Request{}
	if err := proto.Unmarshal(frame, request); err != nil {
		return nil, err
	}
	if len(request.Ranges) > MaxRanges || len(request.Hashes) > MaxHashes || len(request.Topics.GetContent()) > messages.MaxMailTopics {
		return nil, errors.New("the request names too much")
	}
	asked := request.Topics.scope()
	shared := asked.Within(s.scope)
	if shared.IsEmpty() && named {
		shared = asked.Within(s.Envelopes)
	}
	if shared.IsEmpty() || !shared.Equals(asked) {
		return &Reply{Narrowed: topicsOf(shared)}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	if len(request.Hashes) > 0 {
		return s.send(ctx, shared, request)
	}
	return s.describe(ctx, shared, request.Ranges)
}

func (s *Service) describe(ctx context.Context, scope ranges.Scope, spans []*Span) (*Reply, error) {
	var asked []ranges.Range
	var all ranges.Range
	for _, span := range spans {
		r, err := span.rangeAfter(all.To)
		if err != nil {
			return nil, err
		}
		asked = append(asked, r)
		all = ranges.Range{From: asked[0].From, To: r.To}
	}
	reply := &Reply{}
	err := s.Catalog.Read(ctx, scope, all, func(v *ranges.View) error {
		reply = &Reply{}
		for size := 0; int(reply.Done) < len(asked) && size < describedBytes; reply.Done++ {
			parts, err := partsOf(ctx, v, asked[len(asked)-1-int(reply.Done)])
			if err != nil {
				return err
			}
			for _, part := range slices.Backward(parts) {
				reply.Parts, size = append(reply.Parts, part), size+proto.Size(part)
			}
		}
		return nil
	})
	if slices.Reverse(reply.Parts); errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return reply, nil // with what there was time for
	}
	return reply, err
}

// partsOf leaves out what is before the oldest message, which the asker may keep for longer.
func partsOf(ctx context.Context, v *ranges.View, r ranges.Range) (parts []*Part, err error) {
	r = v.Held(r)
	whole, err := v.Sum(ctx, r)
	if err != nil || whole.Count == 0 {
		return nil, err
	}
	if whole.Count <= maxListed {
		items, err := v.Items(ctx, r, maxListed+1)
		part := &Part{Range: spanOf(r)}
		for _, item := range items {
			part.Items = append(part.Items, placeOf(item))
		}
		if len(items) <= maxListed || err != nil { // or else others have written meanwhile
			return []*Part{part}, err
		}
	}
	split, err := v.Split(ctx, r, fanOut, false)
	for _, r := range split {
		sum, err := v.Sum(ctx, r)
		if err != nil {
			return nil, err
		}
		if sum.Count > 0 {
			parts = append(parts, &Part{Range: spanOf(r), Count: sum.Count, Fingerprint: sum.Fingerprint[:]})
		}
	}
	return parts, err
}

// send passes over the messages that it cannot read, so that damage holds up no others.
func (s *Service) send(ctx context.Context, scope ranges.Scope, request *Request) (*Reply, error) {
	hashes := make([]messages.Hash, len(request.Hashes))
	for i, hash := range request.Hashes {
		if len(hash) != messages.HashSize {
			return nil, fmt.Errorf("a hash is %d bytes", len(hash))
		}
		hashes[i] = messages.Hash(hash)
	}
	entries, done, err := s.load(ctx, scope, hashes, min(int(request.Bytes), MaxBytes))
	s.transfers.WithLabelValues("sent").Add(float64(len(entries)))
	return &Reply{Entries: entries, Done: uint32(done)}, err
}

// load returns the messages of the first hashes, as many as come to about so many bytes, and how many hashes those were.
func (s *Service) load(ctx context.Context, scope ranges.Scope, hashes []messages.Hash, bytes int) (entries []*messages.Entry, done int, err error) {
	scan := store.Scan{PubsubTopic: scope.LookUpTopic(), Forward: true, End: math.MaxInt64, Limit: len(hashes)}
	scan.Hashes = slices.Compact(slices.SortedFunc(slices.Values(hashes), func(a, b messages.Hash) int { return slices.Compare(a[:], b[:]) }))
	type place struct {
		shard int
		match store.Match
	}
	shards, places := s.Store.Shards(), make(map[messages.Hash]place, len(hashes))
	for number, shard := range shards {
		matches, err := shard.Scan(ctx, scan)
		if err != nil {
			return nil, 0, err
		}
		for _, match := range matches {
			places[match.Hash] = place{number, match}
		}
	}
	wanted := make([][]store.Match, len(shards))
	for size := 0; done < len(hashes) && (size < bytes || size == 0); done++ {
		if p, stored := places[hashes[done]]; stored {
			wanted[p.shard], size = append(wanted[p.shard], p.match), size+p.match.Size
			delete(places, hashes[done])
		}
	}
	for number, matches := range wanted {
		for _, entry := range s.loadAround(ctx, shards[number], matches) {
			if entry != nil && scope.Has(entry.PubsubTopic, entry.Message.GetContentTopic()) {
				entries = append(entries, &messages.Entry{PubsubTopic: entry.PubsubTopic, Message: entry.Message, Hash: entry.Hash})
			}
		}
	}
	return entries, done, ctx.Err()
}

// loadAround halves a read that fails, until only the unreadable messages are left out.
func (s *Service) loadAround(ctx context.Context, shard store.Shard, matches []store.Match) []*messages.Entry {
	if len(matches) == 0 || ctx.Err() != nil {
		return nil
	}
	entries, err := shard.Load(ctx, matches)
	switch half := len(matches) / 2; {
	case err == nil:
		return entries
	case half == 0:
		s.transfers.WithLabelValues("unreadable").Inc()
		return nil
	default:
		return append(s.loadAround(ctx, shard, matches[:half]), s.loadAround(ctx, shard, matches[half:])...)
	}
}
