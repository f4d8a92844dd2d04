package pebble

import (
	"bytes"
	"context"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// scanner runs one scan. An index or the hashes give refs, and their heads
// give the matches.
type scanner struct {
	store.Scan
	*reader
	ctx   context.Context
	index byte
	// direction is 1 forward and -1 backward.
	direction int
	// topics are the content topics that the scan names, in order.
	topics []topicID
}

// Scan implements store.Shard.
func (s *shard) Scan(ctx context.Context, scan store.Scan) (matches []store.Match, err error) {
	if scan.Order != messages.Order_ORDER_RECEIVED_DIGEST {
		scan.Start = max(scan.Start, s.oldest.Load())
	}
	if scan.Start >= scan.End { // js-waku asks for each day since 1970, and none needs a view
		return nil, s.use(ctx, func(*engine) error { return nil })
	}
	sc := &scanner{Scan: scan, ctx: ctx, index: indexOf(scan.PubsubTopic, scan.Order), direction: -1}
	if scan.Forward {
		sc.direction = 1
	}
	for _, topic := range scan.ContentTopics {
		sc.topics = append(sc.topics, contentID(scan.PubsubTopic, topic))
	}
	slices.SortFunc(sc.topics, compareIDs)
	sc.topics = slices.Compact(sc.topics)

	err = s.view(ctx, func(r *reader) error {
		sc.reader = r
		find := sc.merge
		if len(scan.Hashes) > 0 {
			find = sc.lookUp
		}
		refs, err := find()
		if err == nil && len(refs) > 0 {
			matches, err = sc.resolve(refs)
		}
		return err
	})
	return matches, err
}

func compareIDs(a, b topicID) int { return bytes.Compare(a[:], b[:]) }

func (sc *scanner) lookUp() (refs []ref, err error) {
	hashes := slices.Clone(sc.Hashes)
	slices.SortFunc(hashes, func(a, b messages.Hash) int { return bytes.Compare(a[:], b[:]) })
	var stored []messages.Hash
	sc.enterHashes()
	for i := range hashes {
		at, found, err := sc.locate(hashes[i][:])
		if err != nil {
			return nil, err
		}
		if found {
			refs, stored = append(refs, at), append(stored, hashes[i])
		}
	}
	sc.Hashes = stored
	slices.SortFunc(refs, ref.compare)
	return slices.Compact(refs), nil
}

func (sc *scanner) resolve(refs []ref) ([]store.Match, error) {
	slices.SortFunc(refs, ref.compare)
	matches := make([]store.Match, 0, len(refs))
	sc.enter(tableHeads, refs[0], refs[len(refs)-1])
	for _, at := range refs {
		h, err := sc.head(at)
		if err != nil {
			return nil, err
		}
		if sc.admits(&h) {
			matches = append(matches, h.match(sc.Order))
		}
	}
	slices.SortFunc(matches, func(a, b store.Match) int { return sc.direction * a.Compare(b.Key) })
	return matches[:min(len(matches), sc.Limit)], sc.ctx.Err()
}

// admits applies every filter, to whole hashes. It has the last word, as an
// index knows only short ones and a look-up by hash has filtered nothing.
func (sc *scanner) admits(h *head) bool {
	key := h.key(sc.Order)
	_, named := slices.BinarySearchFunc(sc.topics, h.content, compareIDs)
	return (sc.PubsubTopic == h.pubsubTopic || sc.PubsubTopic == "" && h.pubsubTopic != messages.MailTopic) &&
		(named || len(sc.topics) == 0) &&
		sc.bloomAdmits(h.content[:]) &&
		(len(sc.Hashes) == 0 || slices.Contains(sc.Hashes, h.hash)) &&
		(sc.Digest == nil || *sc.Digest == h.digest) &&
		sc.Start <= key.Time && key.Time < sc.End &&
		(sc.After == nil || sc.direction*key.Compare(*sc.After) > 0)
}
