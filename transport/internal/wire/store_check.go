package wire

import "github.com/wakurouter/wakurouter/messages"

// CheckQuery returns a Failure unless a Waku v2 client may ask the query, over libp2p
// or HTTP. Envelopes are the mailserver's to give, since it may ask for a key.
func CheckQuery(query *messages.Query) error {
	if query.GetPubsubTopic() == messages.MailTopic {
		return badRequest("pubsub topic %s is reserved for Waku v1", messages.MailTopic)
	}
	return query.Validate()
}
