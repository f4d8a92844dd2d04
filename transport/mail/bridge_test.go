package mail_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const chatInV2 = "/waku/1/0x01020300/rfc26"

// v2Subscriber is a filter subscriber, as the node sees one.
type v2Subscriber struct {
	ctx    context.Context
	pushed chan *messages.WakuMessage
}

func (v2Subscriber) Peer() string               { return "subscriber" }
func (s v2Subscriber) Context() context.Context { return s.ctx }
func (v2Subscriber) Close(messages.CloseReason) {}

func (s v2Subscriber) Push(pushes []messages.Push) (int, error) {
	for _, push := range pushes {
		s.pushed <- push.Entry.GetMessage()
	}
	return len(pushes), nil
}

func (n *node) subscribeV2() <-chan *messages.WakuMessage {
	n.t.Helper()
	s := v2Subscriber{n.t.Context(), make(chan *messages.WakuMessage, 1000)}
	request := &messages.Subscribe{PubsubTopic: messages.DefaultPubsubTopic, ContentTopics: []string{chatInV2}, Dialect: messages.Dialect_DIALECT_FILTER}
	if err := n.service.Subscribe(s.ctx, s, request); err != nil {
		n.t.Fatal(err)
	}
	return s.pushed
}

func (n *node) publishV2(message *messages.WakuMessage) {
	must(transport.PublishAndWait(n.t.Context(), n.service, &messages.Publish{PubsubTopic: messages.DefaultPubsubTopic, Message: message}))
}

func v2Message(payload string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: chatInV2, Payload: []byte(payload), Version: 1, Timestamp: time.Now().UnixNano()}
}

func TestTheBridgeCarriesEachMessageOnceEachWay(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), Bridge: true})
	inV2, sender, watcher := n.subscribeV2(), join(t, n.URL(), noTopics()), join(t, n.URL())
	var inV1 []mail.Envelope
	// Whatever came back would arrive before the next round's message.
	for round := range 3 {
		posted := envelope(chat, 50)
		sender.post(posted)
		inV1 = append(inV1, watcher.receive(1)...)
		want := &messages.WakuMessage{Payload: posted.Data, ContentTopic: chatInV2, Version: 1, Timestamp: posted.Sent().UnixNano()}
		if got := take(t, inV2); !proto.Equal(got, want) {
			t.Fatalf("v2 got %v, want %v", got, want)
		}

		message := v2Message(fmt.Sprint("round ", round))
		n.publishV2(&messages.WakuMessage{ContentTopic: "/app/1/chat/proto", Payload: []byte("not for v1")})
		n.publishV2(message)
		if got := take(t, inV2); !proto.Equal(got, message) {
			t.Fatalf("v2 got %v, want %v", got, message)
		}
		inV1 = append(inV1, watcher.receive(1)...)
		if got := inV1[len(inV1)-1]; got.Topic != chat || !bytes.Equal(got.Data, message.GetPayload()) {
			t.Fatalf("v1 got %+v", got)
		}
	}
	n.wantMetric("bridged_total{ok,v1}", 3)
	n.wantMetric("bridged_total{ok,v2}", 3)
	wantEnvelopes(t, sender.page(statusShape(), ask{bloom: fullBloom()}).envelopes, inOrder(inV1))
	if page := must(n.service.Query(t.Context(), &messages.Query{ContentTopics: []string{chatInV2}})); len(page.GetEntries()) != 6 {
		t.Errorf("v2 history has %d messages, want 6", len(page.GetEntries()))
	}
}

func TestTheBridgeFramesPlainMessagesAndKeepsEphemeralOnesOutOfHistory(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), Bridge: true})
	watcher := join(t, n.URL())
	var got []mail.Envelope
	for i, ephemeral := range []bool{false, false, true} {
		// Its time is long past, its topic lacks the 0x, and its payload repeats.
		n.publishV2(&messages.WakuMessage{ContentTopic: "/waku/1/01020300/text", Payload: []byte("hi"), Timestamp: time.Now().Add(-time.Hour).UnixNano(), Ephemeral: ephemeral})
		got = append(got, watcher.receive(1)...)
		if e := got[i]; e.Topic != chat || !bytes.HasPrefix(e.Data, []byte("\x01\x02hi")) || e.Expiry < now() {
			t.Errorf("v1 got %+v", e)
		}
	}
	n.wantMetric("bridged_total{ok,v1}", 3)
	wantEnvelopes(t, watcher.page(statusShape(), ask{bloom: fullBloom()}).envelopes, inOrder(got[:2]))
}

func TestWhatAnotherBridgeSendsBackDoesNotCrossAgain(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Bridge: true})
	inV2, other := n.subscribeV2(), join(t, n.URL())
	payloads := func(count int) (got []string) {
		for range count {
			got = append(got, string(take(t, inV2).GetPayload()))
		}
		return got
	}
	inV1 := func(data string) mail.Envelope {
		return mail.Envelope{Expiry: now() + 60, TTL: 61, Topic: chat, Data: []byte(data)}
	}

	n.publishV2(v2Message("from v2"))
	crossed := other.receive(1)[0]
	other.post(inV1("from v2")) // the other bridge's envelope for the same message
	echo := v2Message("from v2")
	echo.Timestamp = crossed.Sent().UnixNano()
	n.publishV2(echo) // and its message for our envelope
	other.post(inV1("from v1"))
	if got := payloads(3); !slices.Equal(got, []string{"from v2", "from v2", "from v1"}) {
		t.Errorf("v2 got %q", got)
	}
	n.publishV2(v2Message("from v1"))
	n.publishV2(v2Message("last"))
	if got := other.receive(1)[0]; string(got.Data) != "last" {
		t.Errorf("v1 got %q again", got.Data)
	}
	n.wantMetric("bridged_total{ok,v1}", 2)
}

func TestAnEnvelopeTooLargeForV2StaysInV1(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Bridge: true, MinPoW: -1})
	join(t, n.URL()).post(envelope(chat, 200<<10))
	n.wantMetric("bridged_total{too_large,v2}", 1)
}

// linkSpy shows the links that subscribe.
type linkSpy struct {
	transport.Service
	links chan messages.Link
}

func (s linkSpy) Subscribe(ctx context.Context, link messages.Link, request *messages.Subscribe) error {
	err := s.Service.Subscribe(ctx, link, request)
	if request.GetPubsubTopic() == "" {
		s.links <- link
	}
	return err
}

func TestTheBridgeReturnsAfterACutOffAndLeavesOnClose(t *testing.T) {
	t.Parallel()
	n := startPatient(t, mail.Config{})
	spy := linkSpy{n.service, make(chan messages.Link, 2)}
	bridge, watcher := listen(t, mail.Config{Bridge: true}, spy), join(t, n.URL())
	take(t, spy.links).Close(messages.CloseSlowConsumer)
	take(t, spy.links)
	for i := range 300 {
		n.service.Publish(&messages.Publish{Message: v2Message(fmt.Sprintf("%5000d", i))}, func(*messages.Published, error) {})
	}
	watcher.receive(300)
	_ = bridge.Close()
	n.wantSessions(1)
}
