package pebble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Load implements store.Shard.
func (s *shard) Load(ctx context.Context, matches []store.Match) ([]*messages.Entry, error) {
	if len(matches) == 0 {
		return nil, nil
	}
	ascending := make([]int, len(matches))
	for i, match := range matches {
		if len(match.Ref) < refSize+headFixedSize {
			return nil, errors.New("a match did not come from a scan")
		}
		ascending[i] = i
	}
	slices.SortFunc(ascending, func(a, b int) int { return bytes.Compare(matches[a].Ref, matches[b].Ref) })

	entries := make([]*messages.Entry, len(matches))
	err := s.view(ctx, func(r *reader) (err error) {
		r.enter(tableBodies, ref(matches[ascending[0]].Ref), ref(matches[ascending[len(matches)-1]].Ref))
		for _, i := range ascending {
			if entries[i], err = r.entry(matches[i]); err != nil {
				return err
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}

// entry returns nil for a match that has been trimmed.
func (r *reader) entry(match store.Match) (*messages.Entry, error) {
	at := ref(match.Ref)
	h, err := decodeHead(at, match.Ref[refSize:])
	if err != nil {
		return nil, err
	}
	body, err := r.row(tableBodies, at)
	if body == nil {
		return nil, err
	}
	message := new(messages.WakuMessage)
	if proto.Unmarshal(body, message) != nil { // see lostBody
		return nil, fmt.Errorf("%w: the message of %s is lost; run wakurouter repair", ErrDamaged, time.Unix(0, h.time).UTC().Format(time.RFC3339))
	}
	return &messages.Entry{PubsubTopic: h.pubsubTopic, Message: message, Hash: bytes.Clone(h.hash[:]), ReceivedAt: h.receivedAt}, nil
}
