package messages

// The limits that every way into a node shares.
const (
	// MaxMessageSize bounds an encoded WakuMessage, unless the Cluster says otherwise.
	MaxMessageSize = 150 << 10
	// LargestMessageSize is the most that a Cluster may allow.
	LargestMessageSize = 2 << 20
	// MaxEnvelopeSize bounds a Waku v1 envelope, so that a packet can carry it.
	MaxEnvelopeSize = 1<<20 - 1<<10
	// MaxMetaSize bounds the meta field of a message.
	MaxMetaSize = 64
	// MaxTopicSize bounds a pubsub topic, a content topic and a subscription id.
	MaxTopicSize = 512
	// MaxContentTopics bounds the content topics of one query. It is also the most that
	// other nodes take in one subscribe.
	MaxContentTopics = 100
	// MaxMailTopics bounds those of a query or a subscribe under MailTopic.
	MaxMailTopics = 10_000
	// MaxQueryHashes bounds the hashes that one query looks up.
	MaxQueryHashes = 1000
	// DefaultPageSize is the size of a page when the query gives none.
	DefaultPageSize = 20
	// MaxPageSize caps the entries of a page.
	MaxPageSize = 100
	// MaxMailPageSize is MaxPageSize under MailTopic.
	MaxMailPageSize = 1000
	// MaxPageBytes caps the size of a page. js-waku reads at most 4 MiB.
	MaxPageBytes = 3 << 20
)
