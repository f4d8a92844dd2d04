//go:build unix

package fleet

import (
	"context"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestAMessageWithoutATimestampIsNotHandedBackAndForthForEver(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	const age = time.Minute
	a.config.Retention.Age, b.config.Retention.Age = age, age
	// Each has filed it as of when it came. One is about to trim it, and the other a little later.
	message := &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("undated")}
	a.put([]*messages.Entry{messages.NewEntry(pubsubTopic, message, time.Now().Add(-age).UnixNano())})
	b.put([]*messages.Entry{messages.NewEntry(pubsubTopic, message, time.Now().Add(5*time.Second-age).UnixNano())})
	startAll(a, b)
	harness.Eventually(t, "both to be rid of it", func() bool { return len(a.held(""))+len(b.held("")) == 0 && b.metric("trimmed_total") > 0 })
}

// compact is a store of one shard whose files are a fifth smaller than its trim allows for, as they
// are for small messages on few topics. In a small archive the log of writes would hide that.
type compact struct {
	store.Backend
	store.Shard
}

func (c compact) Shards() []store.Shard { return []store.Shard{c} }

func (c compact) Usage(ctx context.Context) (store.Usage, error) {
	usage, err := c.Shard.Usage(ctx)
	usage.Bytes = usage.Messages * 380
	return usage, err
}

func TestWhatASizeBoundHasTrimmedIsNotCopiedBack(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	backend, err := pebble.Open("", pebble.Options{Shards: 1})
	must(t, err)
	t.Cleanup(func() { _ = backend.Close() })
	a.config.Store, a.config.Retention = compact{backend, backend.Shards()[0]}, store.Retention{Age: year, Bytes: 550_000}
	all := archiveOf(1000, time.Hour, 8)
	a.put(all)
	b.put(all)
	b.link.SetDown(true)
	startAll(b, a)
	harness.Eventually(t, "the trim", func() bool { return a.metric("trimmed_total") > 0 })
	b.link.SetDown(false)
	if a.awaitAgreement(); a.metric("catchup_messages_total") > 0 {
		t.Errorf("it trimmed %v messages, and fetched %v", a.metric("trimmed_total"), a.metric("catchup_messages_total"))
	}
}
