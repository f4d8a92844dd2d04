//go:build linux

package fair

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestOnlyTheMailserverAndTheProgramReadEnvelopes(t *testing.T) {
	onBothBackends(t, func(t *testing.T, open func(*testing.T) store.Backend) {
		node := serve(t, supervisor.Config{Store: open(t)}, loopback)
		live := must(node.Subscribe(t.Context(), messages.MailTopic))
		defer live.Close()
		client := must(mail.Dial(t.Context(), node.enode, mail.ClientConfig{Trusted: true, Key: mail.KeyFromPassword("secret")}))
		defer client.Close()
		for range 30 {
			must(client.Post(t.Context(), mail.Topic{1}, noise(10), time.Minute))
		}
		entry := harness.Receive(t, live.C, "an envelope")

		read := 0
		for envelope, err := range client.History(t.Context(), mail.Query{}) {
			must(envelope, err)
			read++
		}
		labelled := must(node.Query(t.Context(), &messages.Query{PubsubTopic: messages.MailTopic, Limit: 100, Peer: "the program's own label"}))
		nameless := must(node.Service().Query(t.Context(), &messages.Query{PubsubTopic: messages.MailTopic, Limit: 100}))
		if read != 30 || len(labelled.Entries) != 30 || len(nameless.Entries) != 30 {
			t.Errorf("the mailserver gave %d envelopes, and the program got %d and %d", read, len(labelled.Entries), len(nameless.Entries))
		}

		hashes, cursor := [][]byte{entry.Hash}, &messages.Cursor{Hash: entry.Hash}
		for name, c := range map[string]struct {
			query *messages.Query
			code  messages.Code
		}{
			"by pubsub topic":     {&messages.Query{PubsubTopic: messages.MailTopic}, 400},
			"by both topics":      {&messages.Query{PubsubTopic: messages.MailTopic, ContentTopics: []string{entry.Message.ContentTopic}}, 400},
			"by topic and hash":   {&messages.Query{PubsubTopic: messages.MailTopic, Hashes: hashes, HashesOnly: true}, 400},
			"by topic and cursor": {&messages.Query{PubsubTopic: messages.MailTopic, Cursor: cursor}, 400},
			"by content topic":    {&messages.Query{ContentTopics: []string{entry.Message.ContentTopic}}, 0},
			"by hash":             {&messages.Query{Hashes: hashes}, 0},
			"by cursor":           {&messages.Query{Cursor: cursor}, messages.Code_CODE_INVALID_CURSOR},
			"by position":         {&messages.Query{Cursor: &messages.Cursor{Hash: entry.Hash, Time: 1}, Forward: true}, 0},
			"all":                 {&messages.Query{}, 0},
		} {
			c.query.Peer = "stranger"
			if page, err := node.Service().Query(t.Context(), c.query); messages.AsFailure(err).GetCode() != c.code || len(page.GetEntries()) > 0 {
				t.Errorf("%s, a plugged transport got %d envelopes and %v", name, len(page.GetEntries()), err)
			}
		}

		const reserved = "reserved for Waku v1"
		stranger := harness.Connect(t, node.libp2p)
		reply := stranger.Ask(t, harness.StoreQuery, harness.Fields{}.Text(1, "id").Text(10, messages.MailTopic).Text(11, entry.Message.ContentTopic))
		if reply.GetUint(t, 10) != 400 || !strings.Contains(string(reply.Get(t, 11)), reserved) {
			t.Errorf("store v3 answers %q", reply)
		}
		reply = stranger.Ask(t, "/vac/waku/store/2.0.0-beta4", harness.Fields{}.Text(1, "id").Bytes(2, harness.Fields{}.Text(2, messages.MailTopic)))
		if len(reply.Get(t, 3).All(2)) > 0 {
			t.Errorf("store beta4 answers %q", reply)
		}
		for parameters, want := range map[string]string{"pubsubTopic=waku/1": reserved, fmt.Sprintf("hashes=%x", entry.Hash): `"messages":[]`} {
			if _, _, reply := node.call(t, loopback, http.MethodGet, "/store/v3/messages?"+parameters, nil); !strings.Contains(reply, want) {
				t.Errorf("%s gives %s", parameters, reply)
			}
		}
	})
}
