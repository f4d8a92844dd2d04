package actors

import (
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

func TestATransportSubscribesToEnvelopesInAnyDialectButFilters(t *testing.T) {
	f := start(t, Config{})
	link := f.subscribe("plugged", chat)
	for dialect, want := range map[messages.Dialect]messages.Code{
		messages.Dialect_DIALECT_LOCAL: 0, messages.Dialect_DIALECT_FILTER: messages.Code_CODE_UNSUPPORTED_TOPIC,
		messages.Dialect_DIALECT_MAIL: 0, messages.Dialect_DIALECT_LEGACY_FILTER: messages.Code_CODE_UNSUPPORTED_TOPIC,
	} {
		err := f.Subscribe(t.Context(), link, &messages.Subscribe{PubsubTopic: messages.MailTopic, Dialect: dialect})
		if messages.AsFailure(err).GetCode() != want {
			t.Errorf("%v: %v", dialect, err)
		}
	}
}
