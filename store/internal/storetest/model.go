package storetest

import (
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Expected returns the keys that a scan of a shard holding the entries must
// find. It is the definition of store.Scan, written without regard for speed.
func Expected(entries []*messages.Entry, scan store.Scan) []store.Key {
	direction := -1
	if scan.Forward {
		direction = 1
	}
	var keys []store.Key
	for _, entry := range entries {
		if !admits(scan, entry) {
			continue
		}
		key := store.KeyOf(entry, scan.Order)
		inRange := scan.Start <= key.Time && key.Time < scan.End
		if inRange && (scan.After == nil || direction*key.Compare(*scan.After) > 0) {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b store.Key) int { return direction * a.Compare(b) })
	return keys[:min(len(keys), scan.Limit)]
}

func admits(scan store.Scan, entry *messages.Entry) bool {
	contentTopic := entry.GetMessage().GetContentTopic()
	switch {
	case scan.PubsubTopic == "" && entry.GetPubsubTopic() == messages.MailTopic,
		scan.PubsubTopic != "" && scan.PubsubTopic != entry.GetPubsubTopic(),
		len(scan.ContentTopics) > 0 && !slices.Contains(scan.ContentTopics, contentTopic),
		len(scan.Hashes) > 0 && !slices.Contains(scan.Hashes, messages.Hash(entry.GetHash())),
		scan.Digest != nil && *scan.Digest != messages.DigestOf(entry.GetMessage()):
		return false
	case len(scan.Bloom) > 0:
		topic, ok := messages.ParseMailContentTopic(contentTopic)
		return ok && messages.BloomMatches(scan.Bloom, topic)
	}
	return true
}
