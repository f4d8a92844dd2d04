package httpapi

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"net/url"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

type legacyStoreReply struct {
	Messages []storeMessage `json:"messages"`
	Cursor   *legacyCursor  `json:"cursor,omitempty"`
}

type legacyCursor struct {
	PubsubTopic string `json:"pubsubTopic"`
	SenderTime  int64  `json:"senderTime"`
	StoreTime   int64  `json:"storeTime"`
	Digest      struct {
		Data []byte `json:"data"`
	} `json:"digest"`
}

// legacyStoreMessages is the counterpart of store beta4.
func legacyStoreMessages(m *monitor, w http.ResponseWriter, r *http.Request) {
	query, err := parseLegacyQuery(r.URL.RawQuery)
	var found *messages.Page
	if err == nil {
		found, err = ask(m, r, query)
	}
	if err != nil {
		refuse(w, err)
		return
	}
	entries := found.GetEntries()
	answer := legacyStoreReply{Messages: make([]storeMessage, len(entries))}
	for i, entry := range entries {
		answer.Messages[i] = withoutProof(entry.Message)
	}
	if found.GetNext() != nil && len(entries) > 0 {
		last := entries[0]
		if query.Forward {
			last = entries[len(entries)-1]
		}
		digest := messages.DigestOf(last.Message)
		answer.Cursor = &legacyCursor{PubsubTopic: last.PubsubTopic, SenderTime: last.Message.Timestamp, StoreTime: last.ReceivedAt}
		answer.Cursor.Digest.Data = digest[:]
	}
	reply(w, http.StatusOK, answer)
}

func parseLegacyQuery(rawQuery string) (*messages.Query, error) {
	query, cursor := &messages.Query{Forward: true, Order: messages.Order_ORDER_TIME_DIGEST}, &messages.Cursor{}
	err := eachParameter(rawQuery, func(name, value string) (err error) {
		switch name {
		case "senderTime":
			cursor.Time, err = parseTime(value)
		case "storeTime":
			cursor.ReceivedAt, err = parseTime(value)
		case "digest":
			if unescaped, err := url.PathUnescape(value); err == nil { // nwaku's own client escapes it twice
				value = unescaped
			}
			err = decodeBase64("the digest", strings.ReplaceAll(value, " ", "+"), &cursor.Digest) // and others not at all
		case "pubsubTopic", "contentTopics", "startTime", "endTime", "ascending", "pageSize", "peerAddr":
			err = setParameter(query, name, value)
		default:
			err = errors.New("unknown parameter: there are pubsubTopic, contentTopics, startTime, endTime, senderTime, storeTime, digest, ascending and pageSize")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if cursor.Time = cmp.Or(cursor.Time, cursor.ReceivedAt); (cursor.Time == 0) != (cursor.Digest == nil) {
		return nil, badRequest("a cursor needs both its digest and its senderTime")
	} else if cursor.Time != 0 {
		query.Cursor, cursor.PubsubTopic = cursor, query.PubsubTopic
	}
	err = query.Validate()
	if query.End > 0 && query.End < math.MaxInt64 {
		query.End++ // the end is inside the range here
	}
	return query, err
}
