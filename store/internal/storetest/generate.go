package storetest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Epoch is about when generated entries are sent, in Unix nanoseconds.
const Epoch = 1_700_000_000 * int64(time.Second)

// Generator makes entries and scans that are awkward in the same ways on every
// run: they share times and digests, and their topics are prefixes of others.
type Generator struct {
	*rand.Rand
	pubsubTopics, contentTopics []string
	mailTopics                  [][4]byte
	seen                        map[messages.Hash]bool
}

// NewGenerator returns the generator for a seed.
func NewGenerator(seed uint64) *Generator {
	g := &Generator{
		Rand:          rand.New(rand.NewPCG(seed, 0)),
		pubsubTopics:  []string{"/waku/2/rs/0/1", "/waku/2/rs/0/10", messages.DefaultPubsubTopic, "a"},
		contentTopics: []string{"a", "aa", "A", "a ", "é", "%_\\'\"{,}", strings.Repeat("t", messages.MaxTopicSize)},
		mailTopics:    [][4]byte{{}, {255, 255, 255, 255}, {1, 2, 3, 0}},
		seen:          map[messages.Hash]bool{},
	}
	for i := range 30 {
		g.contentTopics = append(g.contentTopics, fmt.Sprintf("/app/1/room-%d/proto", i))
		g.mailTopics = append(g.mailTopics, [4]byte(g.Bytes(4)))
	}
	// A bridged message has the content topic of an envelope, but is not mail.
	g.contentTopics = append(g.contentTopics, messages.MailContentTopic(g.mailTopics[0]))
	return g
}

// Bytes returns n bytes that do not compress.
func (g *Generator) Bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(g.Uint32())
	}
	return b
}

func (g *Generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// pick favours the first items, so that some are common and others rare.
func pick[T any](g *Generator, items []T) T { return items[g.IntN(1+g.IntN(len(items)))] }

// instant returns a whole microsecond, and the same one a third of the time.
func (g *Generator) instant() int64 {
	switch g.IntN(3) {
	case 0:
		return Epoch
	case 1:
		return Epoch + (g.Int64N(40)-20)*int64(time.Microsecond)
	}
	return Epoch + (g.Int64N(7200)-3600)*int64(time.Second)
}

// Entries returns n entries whose hashes the generator has not given before.
func (g *Generator) Entries(n int) []*messages.Entry {
	entries := make([]*messages.Entry, 0, n)
	for len(entries) < n {
		entry := g.entry()
		if hash := messages.Hash(entry.GetHash()); !g.seen[hash] {
			g.seen[hash] = true
			entries = append(entries, entry)
		}
	}
	return entries
}

func (g *Generator) entry() *messages.Entry {
	m := &messages.WakuMessage{Payload: g.Bytes(1 + g.IntN(200)), Timestamp: g.instant()}
	if g.oneIn(4) {
		m.ContentTopic = messages.MailContentTopic(pick(g, g.mailTopics))
		return messages.NewEntry(messages.MailTopic, m, g.instant())
	}
	m.ContentTopic = pick(g, g.contentTopics)
	if g.oneIn(3) {
		m.Payload, m.Meta = []byte("the same digest"), g.Bytes(g.IntN(messages.MaxMetaSize+1))
	}
	switch g.IntN(20) {
	case 0, 1:
		m.Timestamp = 0
	case 2, 3:
		m.Timestamp += g.Int64N(3) - 1
	case 4:
		m.Timestamp = 1 + g.Int64N(300)
	case 5:
		m.Version, m.RateLimitProof = g.Uint32(), g.Bytes(300)
	}
	return messages.NewEntry(pick(g, g.pubsubTopics), m, g.instant())
}

// Scan returns a scan whose filters mostly come from the entries.
func (g *Generator) Scan(entries []*messages.Entry) store.Scan {
	some := func() *messages.Entry { return entries[g.IntN(len(entries))] }
	sample := some()
	mail := sample.GetPubsubTopic() == messages.MailTopic
	scan := store.Scan{End: math.MaxInt64, Forward: g.oneIn(2), Limit: pick(g, []int{21, 1, 3, 101, 1001})}
	if !mail {
		scan.Order = messages.Order(g.IntN(len(messages.Order_name)))
	}
	if mail || g.oneIn(2) {
		scan.PubsubTopic = sample.GetPubsubTopic()
	} else if g.oneIn(20) {
		scan.PubsubTopic = "/waku/2/rs/0/"
	}
	if g.oneIn(2) {
		topics := []string{sample.GetMessage().GetContentTopic(), "/unknown"}[:1+g.IntN(2)]
		for range pick(g, []int{0, 1, 9, 60}) {
			topics = append(topics, some().GetMessage().GetContentTopic())
		}
		scan.ContentTopics = distinct(topics)
	}
	if g.oneIn(6) {
		hashes := []messages.Hash{messages.Hash(sample.GetHash()), messages.Hash(g.Bytes(messages.HashSize))}
		for range pick(g, []int{0, 100}) {
			hashes = append(hashes, messages.Hash(some().GetHash()))
		}
		scan.Hashes = distinct(hashes)
	}
	if mail && g.oneIn(2) {
		scan.Bloom = g.bloom()
	}
	g.bound(&scan, store.KeyOf(sample, scan.Order), store.KeyOf(some(), scan.Order))
	return scan
}

// bound puts the range and the start of a scan on or just beside stored keys.
func (g *Generator) bound(scan *store.Scan, key, other store.Key) {
	if g.oneIn(3) {
		scan.Start = min(key.Time, other.Time) + g.Int64N(2)
	}
	if g.oneIn(3) {
		scan.End = max(key.Time, other.Time) + g.Int64N(2)
	}
	if scan.Order != messages.Order_ORDER_TIME_HASH && g.oneIn(6) {
		tolerance := pick(g, []int64{0, 1, 5000})
		scan.Digest, scan.Start, scan.End = &key.Digest, max(0, key.Time-tolerance), key.Time+tolerance+1
	}
	if g.oneIn(2) {
		after := pick(g, []store.Key{key, other})
		switch g.IntN(8) {
		case 0:
			after.Hash = messages.Hash{}
		case 1:
			after.Hash = messages.Hash(slices.Repeat([]byte{255}, messages.HashSize))
		case 2:
			after.Hash[messages.HashSize-1] ^= 1
		case 3:
			if scan.Order != messages.Order_ORDER_TIME_HASH {
				after.Digest[8] ^= 1
			}
		}
		scan.After = &after
	}
}

func (g *Generator) bloom() []byte {
	bloom := make([]byte, messages.BloomSize)
	if g.oneIn(5) {
		return slices.Repeat([]byte{255}, messages.BloomSize)
	}
	for range pick(g, []int{1, 3, 20, 0}) {
		AddToBloom(bloom, g.mailTopics[g.IntN(len(g.mailTopics))])
	}
	return bloom
}

// AddToBloom sets the three bits of a Waku v1 topic.
func AddToBloom(bloom []byte, topic [4]byte) {
	for i := range 3 {
		bit := int(topic[i]) | int(topic[3]>>i&1)<<8
		bloom[bit/8] |= 1 << (bit % 8)
	}
}

func distinct[T comparable](items []T) []T {
	seen := map[T]bool{}
	return slices.DeleteFunc(items, func(item T) bool {
		repeat := seen[item]
		seen[item] = true
		return repeat
	})
}
