package httpapi

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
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

func storeMessages(m *monitor, w http.ResponseWriter, r *http.Request) {
	query, err := parseQuery(r.URL.RawQuery)
	var found *messages.Page
	if err == nil {
		query.Peer, query.Address = clientName(r), clientAddress(r).AsSlice()
		ctx, cancel := context.WithTimeout(r.Context(), nodeTimeout)
		defer cancel()
		found, err = m.node.Service().Query(ctx, query)
	}
	answer := storeReply{StatusCode: http.StatusOK, StatusDesc: "OK", Messages: []storeEntry{}}
	if failure := messages.AsFailure(err); failure != nil {
		answer.StatusCode, answer.StatusDesc = statusOf(failure), failure.GetReason()
		sayWhenToRetry(w, failure)
	}
	for _, entry := range found.GetEntries() {
		row := storeEntry{MessageHash: hashText(entry.GetHash())}
		if message := entry.GetMessage(); !query.GetHashesOnly() {
			row.PubsubTopic = entry.GetPubsubTopic()
			row.Message = &storeMessage{
				Payload: message.GetPayload(), ContentTopic: message.GetContentTopic(), Meta: message.GetMeta(),
				Version: message.GetVersion(), Timestamp: message.GetTimestamp(), Ephemeral: message.GetEphemeral(),
				Proof: message.GetRateLimitProof(),
			}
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

func parseQuery(rawQuery string) (*messages.Query, error) {
	parameters, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "the URL's query is malformed: %v", err)
	}
	query := &messages.Query{Forward: true, HashesOnly: true}
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		for _, value := range parameters[name] {
			if value == "" {
				continue
			}
			if err := setParameter(query, name, value); err != nil {
				return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%.40s=%.80q: %v", name, value, err)
			}
		}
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
		size, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return errors.New("not a whole number")
		}
		query.Limit = uint32(min(size, messages.MaxPageSize))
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
