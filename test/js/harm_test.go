package js_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// harms are fields that a publisher adds to a good message, and that Go decodes.
var harms = map[string]string{
	"payload as a number":        "\x08\xff\x7f",
	"topic as a number":          "\x10\xff\x7f",
	"version as bytes":           "\x1a\x02\x0f\x0f",
	"version over 32 bits":       "\x18\x80\x80\x80\x80\x80\x01",
	"old timestamp as a number":  "\x20\x01",
	"timestamp as bytes":         "\x52\x02\x0f\x0f",
	"meta as a number":           "\x58\xff\x7f",
	"ephemeral as bytes":         "\xfa\x01\x02\x0f\x0f",
	"proof as a number":          "\xa8\x01\xff\x7f",
	"proof that is no protobuf":  "\xaa\x01\x03\xff\xff\xff",
	"proof with a number":        "\xaa\x01\x03\x08\xff\x7f",
	"proof with a padded length": "\xaa\x01\x08\x0a\x81\x80\x80\x80\x80\x00x",
	"padded length":              "\x62\x81\x80\x80\x80\x80\x00x",
	"group":                      "\x63\x08\x01\x64",
	"harmless fields":            "\x60\x01\x6a\x01x\xaa\x01\x03\x0a\x01p",
}

// eachClient gives a test a node, a client of it, and the pubsub topic that it listens on.
func eachClient(t *testing.T, test func(t *testing.T, node *supervisor.Node, c *client, pubsubTopic string)) {
	t.Parallel()
	for dir, pubsubTopic := range map[string]string{"sdk": "", "legacy": "/waku/2/default-waku/proto"} {
		t.Run(dir, func(t *testing.T) {
			requirePackages(t, dir)
			t.Parallel()
			node := harness.Embed(t, supervisor.Config{})
			c := startClient(t, dir, node.Addrs()[1], "0")
			c.do(t, command{Op: "subscribe", Topic: chat})
			test(t, node, c, pubsubTopic)
		})
	}
}

func TestNoPublisherCanHarmJSWaku(t *testing.T) {
	eachClient(t, func(t *testing.T, node *supervisor.Node, c *client, pubsubTopic string) {
		publisher := harness.Connect(t, node.Addrs()[0])
		var sent []string
		harmful := func(label, harm string) harness.Fields {
			sent = append(sent, label)
			return append(harness.Fields{}.Text(1, label).Text(2, chat).Uint(10, protowire.EncodeZigZag(time.Now().UnixNano())), harm...)
		}
		for _, name := range slices.Sorted(maps.Keys(harms)) {
			request := harness.Fields{}.Text(1, "id").Text(20, pubsubTopic).Bytes(21, harmful("lightpush: "+name, harms[name]))
			if status := publisher.Ask(t, harness.Lightpush, request).GetUint(t, 10); status != 200 {
				t.Fatalf("%s: status %d", name, status)
			}
			// What the embedding program publishes is stored as it is, as all of an older archive was.
			message := &messages.WakuMessage{}
			err := proto.Unmarshal(harmful("stored: "+name, harms[name]), message)
			if err == nil {
				_, err = node.Publish(t.Context(), pubsubTopic, message)
			}
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
		}
		const untouched = 2 // the harmless one, and the version that decoding has cut to 32 bits
		if cleaned := harness.Metric(t, node.Metrics(), "wakurouter_cleaned_messages_total"); int(cleaned) != len(harms)-untouched {
			t.Errorf("%v messages are counted as cleaned, and not %d", cleaned, len(harms)-untouched)
		}
		expect(t, c.do(t, command{Op: "history", Topic: chat, Forward: true}), sent)
		expect(t, slices.Sorted(slices.Values(c.do(t, command{Op: "receive", Count: len(sent)}))), slices.Sorted(slices.Values(sent)))
	})
}

func TestSDKKeepsItsOrderAndItsConnectionWhenItsStreamIsRenewed(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	c := startClient(t, "sdk", node.Addrs()[1], "0")
	connections := c.do(t, command{Op: "connections"})
	c.do(t, command{Op: "subscribe", Topic: chat})
	var sent []string
	const twoRenewals = 22 * time.Second
	for tick, end := time.Tick(20*time.Millisecond), time.Now().Add(twoRenewals); (<-tick).Before(end); {
		label := fmt.Sprint(len(sent))
		if _, err := node.Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: chat, Payload: []byte(label)}); err != nil {
			t.Fatal(err)
		}
		sent = append(sent, label)
	}
	expect(t, c.do(t, command{Op: "receive", Count: len(sent)}), sent)
	expect(t, c.do(t, command{Op: "connections"}), connections)
}
