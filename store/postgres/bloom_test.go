//go:build unix

package postgres

import (
	"fmt"
	"slices"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// The archives are larger than the first budget of rows. With few topics the
// listing wins, at once or in its second turn, and with many the sifting does.
func TestARareBloomMatchIsFoundEitherWay(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	for _, topicCount := range []int{5, 100, 5000} {
		g, backend := storetest.NewGenerator(5), open(t, server.NewDatabase(t))
		topics := make([][4]byte, topicCount+1)
		for i := range topics {
			topics[i] = [4]byte(g.Bytes(4))
		}
		var entries []*messages.Entry
		for i := range 5000 {
			topic := topics[1+i%topicCount]
			if i%1000 == 3 {
				topic = topics[0]
			}
			m := &messages.WakuMessage{Payload: fmt.Append(nil, i), ContentTopic: messages.MailContentTopic(topic), Timestamp: storetest.Epoch + int64(i)}
			entries = append(entries, messages.NewEntry(messages.MailTopic, m, m.Timestamp))
		}
		storetest.Append(t, backend, entries)
		for _, wanted := range [][4]byte{topics[0], {1, 2, 3, 4}} {
			scan := storetest.Everything()[1]
			scan.Limit, scan.Bloom = 21, make([]byte, messages.BloomSize)
			storetest.AddToBloom(scan.Bloom, wanted)
			matches, err := backend.Shards()[0].Scan(t.Context(), scan)
			want := storetest.Expected(entries, scan)
			if err != nil || !slices.EqualFunc(matches, want, func(m store.Match, k store.Key) bool { return m.Key == k }) {
				t.Errorf("among %d topics, %x has %d matches, want %d: %v", topicCount, wanted, len(matches), len(want), err)
			}
		}
	}
}
