package serve

import (
	"fmt"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
)

// syncWith is named, all or off.
type syncWith string

func (s *syncWith) UnmarshalText(raw []byte) error {
	switch text := strings.ToLower(strings.TrimSpace(string(raw))); {
	case isOff(text):
		*s = off
	case text == "named" || text == "on" || text == "true":
		*s = "named"
	case text == "all":
		*s = "all"
	default:
		return fmt.Errorf("%.80q is not named, all or off", raw)
	}
	return nil
}

// storeSync shares envelopes between nodes that have a mailserver, and only those that it would archive.
func (s *Settings) storeSync() supervisor.StoreSync {
	config := supervisor.StoreSync{Off: s.Store.StoreSync == off, Anyone: s.Store.StoreSync == "all", Envelopes: s.Mail.Listen != ""}
	for _, topic := range s.Mail.Topic {
		config.EnvelopeTopics = append(config.EnvelopeTopics, messages.MailContentTopic(topic))
	}
	return config
}
