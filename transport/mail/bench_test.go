package mail_test

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const (
	benchEpoch     = 1_700_000_000
	benchPerSecond = 10
	benchTopics    = 200
)

func benchTopic(i int) mail.Topic { return mail.Topic{byte(i), byte(i * 7), byte(i * 13), 0} }

// fillArchive returns a peer of a node that has just opened an archive of count
// envelopes. A thousand of them, spread over all of it, are on the topic news.
func fillArchive(b *testing.B, count int) *rawPeer {
	inner, config := supervisor.Config{DataDir: b.TempDir()}, mail.Config{NoRateLimit: true}
	n := startWith(b, inner, config)
	var stored sync.WaitGroup
	for i := range count {
		e := envelopeAt(uint32(benchEpoch+i/benchPerSecond), benchTopic(rand.N(benchTopics)), 284) // Status's smallest
		if i%(count/1000) == 0 {
			e.Topic = news
		}
		message := &messages.WakuMessage{Payload: encode(e), ContentTopic: messages.MailContentTopic(e.Topic), Timestamp: e.Sent().UnixNano()}
		stored.Add(1)
		n.service.Publish(&messages.Publish{PubsubTopic: messages.MailTopic, Message: message, Origin: messages.Origin_ORIGIN_MAIL},
			func(_ *messages.Published, err error) {
				defer stored.Done()
				if err != nil {
					b.Error(err)
				}
			})
		if (i+1)%5000 == 0 {
			stored.Wait()
		}
	}
	stored.Wait()
	n.stop()
	return connect(b, startWith(b, inner, config.WithTimeouts(0, time.Hour)).URL(), greeting{}).greet(list{noTopics()})
}

// BenchmarkPage asks two archives in turn for a page of 1,000 envelopes, over
// RLPx, and fails if the one ten times the size takes over twice as long.
func BenchmarkPage(b *testing.B) {
	sizes := [2]int{50_000, 500_000}
	peers := [2]*rawPeer{fillArchive(b, sizes[0]), fillArchive(b, sizes[1])}
	var tenTopics []mail.Topic
	for i := range 10 {
		tenTopics = append(tenTopics, benchTopic(i))
	}
	// A page starts anywhere in the first half, so that caches help the small archive more.
	somewhere := func(size int) uint32 { return uint32(benchEpoch + rand.N(size/benchPerSecond/2)) }
	for _, c := range []struct {
		name string
		ask  func(size int) ask
	}{
		{"everything", func(size int) ask { return ask{lower: somewhere(size), bloom: fullBloom()} }},
		{"ten topics", func(size int) ask { return ask{lower: somewhere(size), topics: tenTopics} }},
		{"sparse bloom", func(int) ask { return ask{bloom: goBloom(news)} }},
	} {
		b.Run(c.name, func(b *testing.B) {
			var took [2][]float64
			for b.Loop() {
				for i, p := range peers {
					p.t = b
					began := time.Now()
					if got := p.page(plainShape(), c.ask(sizes[i])); len(got.envelopes) != 1000 {
						b.Fatalf("a page has %d envelopes", len(got.envelopes))
					}
					took[i] = append(took[i], time.Since(began).Seconds()*1000)
				}
			}
			small, large := median(took[0]), median(took[1])
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(small, "ms/small")
			b.ReportMetric(large, "ms/large")
			b.ReportMetric(large/small, "ratio")
			if large > 2*small {
				b.Errorf("%.2f ms is over twice %.2f ms", large, small)
			}
		})
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
