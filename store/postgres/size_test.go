//go:build unix

package postgres

import (
	"fmt"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func TestTheSizeIsNotUnderstated(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	for _, sizes := range [][]int{{16}, {256}, {1024}, {1700}, {2048}, {3000}, {4096}, {8192}, {16 << 10}, {150 << 10}, {16, 4096}} {
		url, g := server.NewDatabase(t), storetest.NewGenerator(7)
		backend := open(t, url)
		entries := make([]*messages.Entry, min(2000, 8<<20/sizes[0]))
		for i := range entries {
			m := &messages.WakuMessage{Payload: g.Bytes(sizes[i%len(sizes)]), ContentTopic: fmt.Sprint("room ", g.IntN(20)), Timestamp: storetest.Epoch + int64(i)}
			entries[i] = messages.NewEntry(messages.DefaultPubsubTopic, m, m.Timestamp)
		}
		storetest.Append(t, backend, entries)
		var disk float64
		err := pgtest.Connect(t, url).QueryRow(t.Context(), "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree('wakurouter.entries')").Scan(&disk)
		ratio := float64(storetest.Usage(t, backend).Bytes) / disk
		t.Logf("payloads of %v: %.0f bytes each on disk, and the estimate is %.2f of that", sizes, disk/float64(len(entries)), ratio)
		if err != nil || ratio < 0.99 || ratio > 1.35 {
			t.Errorf("for payloads of %v the estimate is %.2f of the disk: %v", sizes, ratio, err)
		}

		// The files do not shrink when rows go, and that must not cost more rows.
		half := store.Retention{Bytes: storetest.Usage(t, backend).Bytes / 2}
		removed := mustTrim(t, backend, half, storetest.Epoch) + mustTrim(t, backend, half, storetest.Epoch)
		if share := float64(removed) / float64(len(entries)); share < 0.49 || share > 0.53 {
			t.Errorf("for payloads of %v half the size costs %.2f of the messages", sizes, share)
		}
	}
}
