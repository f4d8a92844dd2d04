//go:build unix

package fleet

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestACopyCountsAndNamesWhatItSkipsForSize(t *testing.T) {
	t.Parallel()
	source, large := harness.Serve(t, "--max-message-size", "1MiB"), sized(messages.MaxMessageSize+1)
	must(t, byClient(t, source, sized(messages.MaxMessageSize)))
	must(t, byClient(t, source, large))
	name := fmt.Sprintf("%#x", hashOf(large))

	dir := t.TempDir()
	run := harness.Run(t, "backfill", "--node", source.TCP, "--data-dir", dir)
	if run.Wait(t) != 0 || !strings.Contains(run.Stdout(), "skipped 1 over 150KiB: raise --max-message-size") || !strings.Contains(run.Stderr(), name) {
		t.Errorf("backfill said: %s%s", run.Stdout(), run.Stderr())
	}
	expect(t, backfill(t, "--node", source.TCP, "--data-dir", dir, "--max-message-size", "1MiB"), outcome{Copied: 1, Present: 1})

	follower := harness.Serve(t, "--store-peer", source.TCP, "--catch-up-interval", "50ms")
	harness.Eventually(t, "five rounds", func() bool { return metric(t, follower, "wakurouter_catchup_rounds_total") >= 5 })
	awaitNamed(t, follower, hashOf(large))
	if counted, named := metric(t, follower, "wakurouter_catchup_too_large_total"), strings.Count(follower.Stderr(), name); counted != 1 || named != 1 {
		t.Errorf("catch-up counted it %v times, and named it %d times", counted, named)
	}
}

func TestTheBridgeCarriesWhatFitsOnBothSides(t *testing.T) {
	t.Parallel()
	topic := mail.Topic{1, 2, 3, 4}
	node := harness.Serve(t, "--max-message-size", "2MiB", "--mail-listen", "127.0.0.1:0", "--mail-bridge")
	inV1, inV2 := make(chan mail.Envelope, 4), make(chan *messages.Entry, 4)
	v1, err := mail.Dial(t.Context(), node.Enode, mail.ClientConfig{Deliver: func(e mail.Envelope) { inV1 <- e }})
	must(t, err)
	defer v1.Close()
	v2 := dial(t, node.TCP, client.Config{OnMessage: func(e *messages.Entry) { inV2 <- e }})
	must(t, v2.Subscribe(t.Context(), messages.DefaultPubsubTopic, messages.MailContentTopic(topic)))

	data := sized(messages.MaxEnvelopeSize).Payload
	_, err = v1.Post(t.Context(), topic, data, 10*time.Second)
	must(t, err)
	if got := harness.Receive(t, inV2, "the message").Message; !bytes.Equal(got.Payload, data) || got.Timestamp%1e6 != 0 {
		t.Errorf("%d bytes crossed, dated %d", len(got.Payload), got.Timestamp)
	}

	data = sized(messages.MaxEnvelopeSize).Payload
	for _, payload := range [][]byte{make([]byte, messages.MaxEnvelopeSize), data} {
		_, err = v2.Publish(t.Context(), messages.DefaultPubsubTopic, &messages.WakuMessage{ContentTopic: messages.MailContentTopic(topic), Payload: payload, Version: 1})
		must(t, err)
	}
	if got := harness.Receive(t, inV1, "the envelope"); !bytes.Equal(got.Data, data) {
		t.Errorf("%d bytes crossed", len(got.Data))
	}
	if refused := harness.Metric(t, node.Metrics(t), "wakurouter_mail_bridged_total", "v1", "too_large"); refused != 1 {
		t.Errorf("%v count as too large", refused)
	}
}

func TestTheLoadTesterRaisesTheLimitOfItsOwnNode(t *testing.T) {
	t.Parallel()
	run := harness.Run(t, strings.Fields("loadtest --peers 2 --publishers 1 --warmup 0 --duration 2s --rate 1 --timeout 1m --payload 2097024")...)
	if run.Wait(t) != 0 {
		t.Error(run.Stdout())
	}
}

func TestALimitOutOfRangeStopsTheStart(t *testing.T) {
	t.Parallel()
	for size, cause := range map[int]string{-1: "MaxMessageSize is negative", messages.LargestMessageSize + 1: "at most 2097152 bytes"} {
		_, err := supervisor.Start(t.Context(), supervisor.Config{Cluster: messages.Cluster{MaxMessageSize: size}})
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("a limit of %d gives %v", size, err)
		}
	}
}
