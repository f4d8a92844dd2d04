package light_test

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/mail"
)

// A page of 20 such payloads has 2.9 MB, and takes 45 s on the link: longer than any timeout.
const pageLength, payloadSize = 20, 140 << 10

func phoneLink() badlink.Shape {
	return badlink.Shape{BitsPerSecond: 512_000, RoundTrip: 100 * time.Millisecond}
}

// noise cannot be compressed, as devp2p would.
func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

// throughLink returns a URL that leads to the same loopback port, by way of a link.
func throughLink(t *testing.T, url string, shape badlink.Shape) string {
	t.Helper()
	port := regexp.MustCompile(`\d+$`).FindString(url)
	link := badlink.To(t, "/ip4/127.0.0.1/tcp/"+port, shape)
	return strings.TrimSuffix(url, port) + strings.TrimPrefix(link.Addr, "/ip4/127.0.0.1/tcp/")
}

// The transfers run side by side, and not as parallel tests, which would queue for processors.
func TestTransfersOutlastEveryTimeoutWhileTheyMove(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--max-message-size", "2MiB", "--mail-listen", "127.0.0.1:0", "--mail-min-pow", "off")
	publisher := dial(t, node.TCP, client.Config{})
	for range pageLength {
		_, err := publisher.Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: chat, Payload: noise(payloadSize)})
		must(t, err)
	}
	transfers := map[string]func(*testing.T, *harness.Served){
		"page over yamux":    func(t *testing.T, node *harness.Served) { slowPage(t, node, client.Yamux) },
		"page over mplex":    func(t *testing.T, node *harness.Served) { slowPage(t, node, client.Mplex) },
		"publish over yamux": func(t *testing.T, node *harness.Served) { slowPublish(t, node, client.Yamux) },
		"publish over mplex": func(t *testing.T, node *harness.Served) { slowPublish(t, node, client.Mplex) },
		"page over HTTP":     slowHTTPPage,
		"publish over HTTP":  slowHTTPPublish,
		"page of mail":       slowMailPage,
		"largest envelope":   slowEnvelope,
	}
	finished := make(chan bool)
	for name, transfer := range transfers {
		go func() { finished <- t.Run(name, func(t *testing.T) { transfer(t, node) }) }()
	}
	for range transfers {
		<-finished
	}
}

func slowPage(t *testing.T, node *harness.Served, muxer client.Muxer) {
	conn := dial(t, badlink.To(t, node.TCP, phoneLink()).Addr, client.Config{Muxer: muxer, Timeout: 15 * time.Second})
	page, err := conn.Page(t.Context(), &messages.Query{ContentTopics: []string{chat}})
	if must(t, err); len(page.Entries) != pageLength {
		t.Errorf("got %d messages", len(page.Entries))
	}
}

func slowPublish(t *testing.T, node *harness.Served, muxer client.Muxer) {
	conn := dial(t, badlink.To(t, node.TCP, phoneLink()).Addr, client.Config{Muxer: muxer, Timeout: 15 * time.Second})
	_, err := conn.Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: "/app/1/files/proto", Payload: noise(2<<20 - 100)})
	must(t, err)
}

func slowHTTPPage(t *testing.T, node *harness.Served) {
	response, err := http.Get(throughLink(t, node.HTTP, phoneLink()) + "/store/v3/messages?includeData=true&contentTopics=" + chat)
	must(t, err)
	defer response.Body.Close()
	var page struct{ Messages []json.RawMessage }
	if must(t, json.NewDecoder(response.Body).Decode(&page)); len(page.Messages) != pageLength {
		t.Errorf("got %d messages", len(page.Messages))
	}
}

func slowHTTPPublish(t *testing.T, node *harness.Served) {
	body := fmt.Sprintf(`{"message": {"contentTopic": "/app/1/files/proto", "payload": %q}}`, base64.StdEncoding.EncodeToString(noise(2<<20-100)))
	response, err := http.Post(throughLink(t, node.HTTP, phoneLink())+"/lightpush/v3/message", "application/json", strings.NewReader(body))
	must(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Error(response.Status)
	}
}

func dialMail(t *testing.T, url string) *mail.Client {
	t.Helper()
	c, err := mail.Dial(t.Context(), url, mail.ClientConfig{Trusted: true, Timeout: 15 * time.Second})
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func mailHistory(t *testing.T, c *mail.Client, topic mail.Topic) (envelopes []mail.Envelope) {
	t.Helper()
	for envelope, err := range c.History(t.Context(), mail.Query{Topics: []mail.Topic{topic}}) {
		must(t, err)
		envelopes = append(envelopes, envelope)
	}
	return envelopes
}

func slowMailPage(t *testing.T, node *harness.Served) {
	topic, poster := mail.Topic{1}, dialMail(t, node.Enode)
	for range pageLength {
		_, err := poster.Post(t.Context(), topic, noise(payloadSize), 10*time.Second)
		must(t, err)
	}
	if got := mailHistory(t, dialMail(t, throughLink(t, node.Enode, phoneLink())), topic); len(got) != pageLength {
		t.Errorf("got %d envelopes", len(got))
	}
}

// slowEnvelope sends one packet each way that takes over 30 s.
func slowEnvelope(t *testing.T, node *harness.Served) {
	topic, data := mail.Topic{2}, noise(messages.MaxEnvelopeSize-100)
	c := dialMail(t, throughLink(t, node.Enode, badlink.Shape{BitsPerSecond: 256_000}))
	_, err := c.Post(t.Context(), topic, data, time.Minute)
	must(t, err)
	if got := mailHistory(t, c, topic); len(got) != 1 || !bytes.Equal(got[0].Data, data) {
		t.Errorf("got %d envelopes, or other data", len(got))
	}
}

func TestARefusalOvertakesASlowUpload(t *testing.T) {
	t.Parallel()
	link := badlink.To(t, harness.Serve(t).TCP, phoneLink())
	for _, muxer := range []client.Muxer{client.Yamux, client.Mplex} {
		_, err := dial(t, link.Addr, client.Config{Muxer: muxer}).Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: chat, Payload: noise(1 << 20)})
		wantError(t, err, "413")
	}
}

func TestAPageThatStopsMovingTimesOut(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	_, err := dial(t, node.TCP, client.Config{}).Publish(t.Context(), "", &messages.WakuMessage{ContentTopic: chat, Payload: noise(payloadSize)})
	must(t, err)
	link := badlink.To(t, node.TCP, badlink.Shape{})
	conn := dial(t, link.Addr, client.Config{Timeout: 5 * time.Second})
	link.Reshape(badlink.Shape{BitsPerSecond: 8000})
	_, err = conn.Page(t.Context(), &messages.Query{})
	wantError(t, err, "no answer within 5s")
}
