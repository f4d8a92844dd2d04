package pebble

import (
	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/messages"
)

// Warnings returns the trouble that lasts but stops no write. It answers at once.
func (b *Backend) Warnings() (warnings []*messages.Warning) {
	for _, s := range b.shards {
		if s.damaged.Load() {
			warnings = append(warnings, messages.Warnf("history_damaged",
				"History in %s is damaged, and queries for the messages that it lost fail. Stop the node and run wakurouter repair.", s.dir))
			break
		}
	}
	if warning := b.tooLarge.Load(); warning != nil {
		warnings = append(warnings, warning)
	}
	return warnings
}

// checkBound finds out whether the disk would fill before a size limit is reached.
func (b *Backend) checkBound(limit int64) {
	first := b.shards[0]
	usage, err := first.options.FS.GetDiskUsage(first.dir)
	room := int64(usage.AvailBytes) - max(0, first.options.MinFreeBytes)
	for _, s := range b.shards {
		room += s.diskBytes.Load()
	}
	if err != nil || limit <= max(0, room) {
		b.tooLarge.Store(nil)
		return
	}
	b.tooLarge.Store(messages.Warnf("retention_exceeds_disk",
		"History may grow to %s, but its disk has room for %s, and then writes are refused. Lower retention-size, or make room.",
		humanize.Bytes(uint64(limit)), humanize.Bytes(uint64(max(0, room)))))
}
