package mail

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

const (
	// bridgedTTL is the TTL that the Status app gives its envelopes.
	bridgedTTL = 15
	// maxBackdating is how many seconds old a message may be to keep its time as
	// an envelope, which has to stay alive long enough to be forwarded.
	maxBackdating = 5

	// The bridge mines toward what Waku v1 libraries ask by default and, when it
	// lags by hurryAfter, toward what the Status app gives: a hundredth of the work.
	fullPoW, hurriedPoW = 0.2, 0.002
	hurryAfter          = 100 * time.Millisecond
	maxBridgeTries      = 1 << 18

	// The loop guard remembers this many crossings, for this long.
	guardSize = 1 << 16
	guardTime = 5 * time.Minute
)

// bridge copies messages between Waku v1 and v2. It subscribes to each side as
// any peer would, so it sees only what the node accepted, and the node bounds
// its backlog.
type bridge struct {
	server *Server
	// crossings holds when each thing crossed. What went one way does not come
	// back, even by way of another bridge that gave it a new time and nonce.
	crossings *lru.Cache[crossing, time.Time]
}

// side is a version of Waku.
type side string

const v1, v2 side = "v1", "v2"

type crossing struct {
	content messages.Hash
	to      side
}

func (s *Server) startBridge() error {
	crossings, err := lru.New[crossing, time.Time](guardSize)
	if err != nil {
		return err
	}
	b := &bridge{server: s, crossings: crossings}
	toV1 := &tap{server: s, to: v1, take: b.toV1}
	if err := toV1.probe(s.config.BridgePubsubTopic); err != nil {
		return err
	}
	// Any pubsub topic will do: clients that autoshard do not use the default one.
	if err := toV1.start(""); err != nil {
		return err
	}
	return (&tap{server: s, to: v2, take: b.toV2}).start(messages.MailTopic)
}

// toV2 publishes the data of an envelope as a message of version 1.
func (b *bridge) toV2(entry *messages.Entry) {
	source := entry.GetMessage()
	envelope, err := wakuv1.ViewEnvelope(source.GetPayload())
	if err != nil {
		b.count(v2, messages.Failf(messages.Code_CODE_INVALID_MESSAGE, "%v", err))
		return
	}
	content := contentOf(envelope)
	if b.crossed(crossing{content, v1}) {
		return
	}
	b.crossings.Add(crossing{content, v2}, time.Now())
	b.publish(v2, &messages.Publish{
		PubsubTopic: b.server.config.BridgePubsubTopic,
		Peer:        bridgeName(v2),
		Message: &messages.WakuMessage{
			Payload:      envelope.Data,
			ContentTopic: source.GetContentTopic(),
			Version:      1,
			Timestamp:    source.GetTimestamp(),
			Ephemeral:    source.GetEphemeral(),
		},
	})
}

// toV1 wraps a message in an envelope, if its content topic names a v1 topic.
func (b *bridge) toV1(entry *messages.Entry) {
	source := entry.GetMessage()
	topic, ok := topicOf(source.GetContentTopic())
	if !ok {
		return
	}
	envelope := wakuv1.Envelope{TTL: bridgedTTL, Topic: topic, Data: source.GetPayload()}
	if source.GetVersion() != 1 {
		// The hash as padding keeps two messages with one payload apart.
		envelope.Data = wakuv1.Frame(source.GetPayload(), entry.GetHash())
	}
	content, written := contentOf(envelope), entry.Time()/int64(time.Second)
	if b.crossed(crossing{content, v2}) || b.crossed(crossing{at(content, written), v1}) {
		return
	}
	sent := time.Now().Unix()
	if age := sent - written; age >= 0 && age <= maxBackdating {
		sent = written
	}
	// Another bridge returns the envelope as a message with the envelope's time.
	b.crossings.Add(crossing{at(content, sent), v1}, time.Now())
	b.crossings.Add(crossing{content, v1}, time.Now())

	envelope.Expiry = uint32(sent) + envelope.TTL
	target := fullPoW
	if time.Since(time.Unix(0, entry.GetReceivedAt())) > hurryAfter {
		target = hurriedPoW
	}
	envelope.Mine(target, maxBridgeTries) // its best will do for most peers
	encoded := envelope.Encode()
	if len(encoded) > messages.MaxEnvelopeSize { // Waku v2 may allow more than a packet holds
		b.count(v1, &messages.Failure{Code: messages.Code_CODE_TOO_LARGE})
		return
	}
	request := b.server.publication(wakuv1.Received{Envelope: envelope, RLP: encoded}, bridgeName(v1))
	request.Message.Ephemeral = request.Message.Ephemeral || source.GetEphemeral()
	b.publish(v1, request)
}

func (b *bridge) crossed(c crossing) bool {
	when, known := b.crossings.Peek(c)
	return known && time.Since(when) < guardTime
}

func (b *bridge) publish(to side, request *messages.Publish) {
	b.server.service.Publish(request, func(_ *messages.Published, err error) { b.count(to, err) })
}

func (b *bridge) count(to side, outcome error) {
	b.server.metrics.bridged.WithLabelValues(string(to), outcomeOf(outcome)).Inc()
}

func bridgeName(to side) string { return "bridge-to-" + string(to) }

func contentOf(envelope wakuv1.Envelope) (content messages.Hash) {
	h := sha256.New()
	h.Write(envelope.Topic[:])
	h.Write(envelope.Data)
	h.Sum(content[:0])
	return content
}

// at returns the name of some content at one second.
func at(content messages.Hash, second int64) messages.Hash {
	return sha256.Sum256(binary.BigEndian.AppendUint64(content[:], uint64(second)))
}
