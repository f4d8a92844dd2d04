package mail_test

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestEnvelopesThatAreConfirmedAndNotArchivedAreCounted(t *testing.T) {
	t.Parallel()
	n := startWith(t, supervisor.Config{NoStore: true}, mail.Config{})
	client := must(mail.Dial(t.Context(), n.URL(), mail.ClientConfig{}))
	defer client.Close()
	must(client.Post(t.Context(), chat, []byte("hello"), time.Minute))
	n.wantMetric("envelopes_received_total{store_off}", 1)
}

func TestLiveEnvelopesThatAPeerWouldRefuseAreCounted(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{MinPoW: -1})
	listener := must(mail.Dial(t.Context(), n.URL(), mail.ClientConfig{Deliver: func(mail.Envelope) { t.Error("it was sent") }}))
	defer listener.Close()
	expired := envelope(chat, 10)
	expired.Expiry = now() - 2
	connect(t, n.URL(), greeting{}).greet(list{noTopics()}).post(expired)
	n.wantMetric("envelopes_withheld_total{expired}", 1)
}
