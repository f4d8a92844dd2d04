package httpapi

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

type storeReply struct {
	RequestID        string       `json:"requestId"`
	StatusCode       int          `json:"statusCode"`
	StatusDesc       string       `json:"statusDesc"`
	Messages         []storeEntry `json:"messages"`
	PaginationCursor string       `json:"paginationCursor,omitempty"`
}

type storeEntry struct {
	MessageHash string        `json:"messageHash"`
	Message     *storeMessage `json:"message,omitempty"`
	PubsubTopic string        `json:"pubsubTopic,omitempty"`
}

type storeMessage struct {
	Payload      []byte `json:"payload"`
	ContentTopic string `json:"contentTopic"`
	Meta         []byte `json:"meta,omitempty"`
	Version      uint32 `json:"version"`
	Timestamp    int64  `json:"timestamp"`
	Ephemeral    bool   `json:"ephemeral"`
	Proof        []byte `json:"proof,omitempty"`
}

func storeMessageOf(m *messages.WakuMessage) storeMessage {
	return storeMessage{
		Payload: m.GetPayload(), ContentTopic: m.GetContentTopic(), Meta: m.GetMeta(),
		Version: m.GetVersion(), Timestamp: m.GetTimestamp(), Ephemeral: m.GetEphemeral(), Proof: m.GetRateLimitProof(),
	}
}

func withoutProof(m *messages.WakuMessage) storeMessage {
	message := storeMessageOf(m)
	message.Proof = nil
	return message
}

func ask(m *monitor, r *http.Request, query *messages.Query) (*messages.Page, error) {
	query.Peer, query.Address = clientName(r), clientAddress(r).AsSlice()
	ctx, cancel := context.WithTimeout(r.Context(), nodeTimeout)
	defer cancel()
	return m.node.Service().Query(ctx, query)
}

func storeMessages(m *monitor, w http.ResponseWriter, r *http.Request) {
	query, err := parseQuery(r.URL.RawQuery)
	var found *messages.Page
	if err == nil {
		found, err = ask(m, r, query)
	}
	answer := storeReply{StatusCode: http.StatusOK, StatusDesc: "OK", Messages: []storeEntry{}}
	if failure := messages.AsFailure(err); failure != nil {
		answer.StatusCode, answer.StatusDesc = statusOf(failure), failure.GetReason()
		sayWhenToRetry(w, failure)
	}
	for _, entry := range found.GetEntries() {
		row := storeEntry{MessageHash: hashText(entry.GetHash())}
		if !query.GetHashesOnly() {
			row.PubsubTopic, row.Message = entry.GetPubsubTopic(), new(storeMessageOf(entry.GetMessage()))
		}
		answer.Messages = append(answer.Messages, row)
	}
	if next := found.GetNext(); next != nil {
		answer.PaginationCursor = hashText(next.GetHash())
	}
	reply(w, answer.StatusCode, answer)
}

// clientName stands where a peer's id would, in hooks and in shares of the node.
func clientName(r *http.Request) string { return "http:" + clientAddress(r).String() }

func hashText(hash []byte) string { return "0x" + hex.EncodeToString(hash) }

// eachParameter passes over those that are empty, and fails with a Failure.
func eachParameter(rawQuery string, set func(name, value string) error) error {
	parameters, err := url.ParseQuery(rawQuery)
	if err != nil {
		return badRequest("the URL's query is malformed: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		for _, value := range parameters[name] {
			if value == "" {
				continue
			}
			if err := set(name, value); err != nil {
				return badRequest("%.40s=%.80q: %v", name, value, err)
			}
		}
	}
	return nil
}

func parseQuery(rawQuery string) (*messages.Query, error) {
	query := &messages.Query{Forward: true, HashesOnly: true}
	if err := eachParameter(rawQuery, func(name, value string) error { return setParameter(query, name, value) }); err != nil {
		return nil, err
	}
	if query.End > 0 && query.End == query.Start && query.End < math.MaxInt64 {
		query.End++ // nobody asks for an empty range, and nwaku gives that instant
	}
	return query, query.Validate()
}

func setParameter(query *messages.Query, name, value string) (err error) {
	switch name {
	case "pubsubTopic":
		query.PubsubTopic = unescapeAgain(value)
	case "contentTopics":
		query.ContentTopics = append(query.ContentTopics, strings.Split(unescapeAgain(value), ",")...)
	case "startTime":
		query.Start, err = parseTime(value)
	case "endTime":
		query.End, err = parseTime(value)
	case "hashes":
		for text := range strings.FieldsFuncSeq(strings.ReplaceAll(value, "%2C", ","), func(r rune) bool { return r == ',' || r == ' ' }) {
			hash, err := parseHash(text)
			if err != nil {
				return err
			}
			query.Hashes = append(query.Hashes, hash)
		}
		if len(query.Hashes) == 0 {
			err = errors.New("holds no hash")
		}
	case "cursor":
		query.Cursor = &messages.Cursor{}
		query.Cursor.Hash, err = parseHash(value)
	case "ascending":
		query.Forward, err = parseBool(value)
	case "includeData":
		var include bool
		include, err = parseBool(value)
		query.HashesOnly = !include
	case "pageSize":
		size, err := strconv.ParseInt(value, 10, 64)
		if err != nil && !errors.Is(err, strconv.ErrRange) {
			return errors.New("not a whole number")
		}
		query.Limit = uint32(min(max(size, 0), messages.MaxPageSize))
	case "peerAddr":
		err = errors.New("this node answers only from its own history, so leave peerAddr out")
	default: // a misspelt filter must not return the whole archive
		err = errors.New("unknown parameter: there are pubsubTopic, contentTopics, startTime, endTime, hashes, cursor, ascending, includeData and pageSize")
	}
	return err
}

// unescapeAgain serves the clients that escape a topic twice, as nwaku lets them.
func unescapeAgain(topics string) string {
	if unescaped, err := url.QueryUnescape(topics); err == nil && strings.HasPrefix(strings.ToUpper(topics), "%2F") {
		return unescaped
	}
	return topics
}

func parseTime(text string) (int64, error) {
	nanoseconds, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, errors.New("not a time in Unix nanoseconds")
	}
	return max(nanoseconds, 0), nil
}

func parseHash(text string) ([]byte, error) {
	hash, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(text), "0x"))
	if err != nil || len(hash) != messages.HashSize {
		return nil, fmt.Errorf("a hash is %d hex digits", 2*messages.HashSize)
	}
	return hash, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "1", "y", "yes", "on":
		return true, nil
	case "false", "0", "n", "no", "off":
		return false, nil
	}
	return false, errors.New("not true or false")
}
