package messages

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

// The values are those given in 14/WAKU2-MESSAGE.
func TestHashOf(t *testing.T) {
	payload := []byte("\x01\x02\x03\x04TEST\x05\x06\x07\x08")
	for want, m := range map[string]*WakuMessage{
		"64cce733fed134e83da02b02c6f689814872b1a0ac97ea56b76095c3c72bfe05": {Payload: payload, Meta: []byte("super-secret")},
		"a2554498b31f5bcdfcbf7fa58ad1c2d45f0254f3f8110a85588ec3cf10720fd8": {Payload: payload},
	} {
		m.ContentTopic, m.Timestamp = "/waku/2/default-content/proto", 0x175789bfa23f8400
		if got := fmt.Sprintf("%x", HashOf(DefaultPubsubTopic, m)); got != want {
			t.Errorf("hash is %s, want %s", got, want)
		}
	}
	envelope, _ := hex.DecodeString("cf8001840000000084deadbeef820114")
	if got := fmt.Sprintf("%x", HashOf(MailTopic, &WakuMessage{Payload: envelope})); !strings.HasPrefix(got, "300e63ed3c7a65d6") {
		t.Errorf("envelope hash is %s", got)
	}
}

func TestAutoshard(t *testing.T) {
	for topic, want := range map[string]string{
		"/toychat/2/huilong/proto":   "/waku/2/rs/1/3",
		"/0/toychat/2/another/proto": "/waku/2/rs/1/3",
		"/myapp/1/latest/proto":      "/waku/2/rs/1/0",
		"/1/toychat/2/huilong/proto": "",
		"/toychat/2/huilong":         "",
		"/toychat//huilong/proto":    "",
		"toychat/2/huilong/proto/x":  "",
		"":                           "",
	} {
		if got, err := (Cluster{ID: 1}).Autoshard(topic); got != want || (err == nil) != (want != "") {
			t.Errorf("%q is on %q, %v; want %q", topic, got, err, want)
		}
	}
}

func TestBloomMatches(t *testing.T) {
	for _, c := range []struct {
		topic [4]byte
		set   map[int]byte
		want  bool
	}{
		{[4]byte{0xaa, 0xbb, 0xcc, 0xdd}, map[int]byte{23: 0x08, 53: 0x04, 57: 0x10}, true},
		{[4]byte{0xaa, 0xbb, 0xcc, 0xdd}, map[int]byte{23: 0x08, 53: 0x04}, false},
		{[4]byte{1, 2, 3, 0}, map[int]byte{0: 0x08}, true}, // as Go clients set it
		{[4]byte{1, 2, 3, 0}, map[int]byte{0: 0x0e}, true}, // as the spec does
		{[4]byte{1, 2, 3, 0}, map[int]byte{0: 0x06}, false},
	} {
		bloom := make([]byte, BloomSize)
		for i, value := range c.set {
			bloom[i] = value
		}
		if BloomMatches(bloom, c.topic) != c.want {
			t.Errorf("%x in %v: want %v", c.topic, c.set, c.want)
		}
		if back, ok := ParseMailContentTopic(MailContentTopic(c.topic)); !ok || back != c.topic {
			t.Errorf("%x came back as %x", c.topic, back)
		}
	}
}

func TestQueryValidation(t *testing.T) {
	hash := make([]byte, HashSize)
	for cause, query := range map[string]*Query{
		"reversed":              {Start: 2, End: 1},
		"too many hashes":       {Hashes: make([][]byte, MaxQueryHashes+1)},
		"a hash is 3 bytes":     {Hashes: [][]byte{hash[:3]}},
		"cursor is 31 bytes":    {Cursor: &Cursor{Hash: hash[1:]}},
		"cursor is 0 bytes":     {Cursor: &Cursor{}},
		"the limit is 100":      {ContentTopics: make([]string, MaxContentTopics+1)},
		"the limit is 10000":    {PubsubTopic: MailTopic, ContentTopics: make([]string, MaxMailTopics+1)},
		"is not UTF-8 text":     {ContentTopics: []string{"a\x00b"}},
		"only to Waku v1":       {Bloom: make([]byte, BloomSize)},
		"bloom filter is 32 by": {PubsubTopic: MailTopic, Bloom: hash},
		"order 7 is unknown":    {Order: 7},
	} {
		if err := query.Validate(); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	if err := (&Query{Start: 1, End: 1, Cursor: &Cursor{Digest: hash}}).Validate(); err != nil {
		t.Error(err)
	}
}

func TestRequestsAreLoggedWithoutTheirContent(t *testing.T) {
	var log bytes.Buffer
	entry := &Entry{Message: &WakuMessage{Payload: []byte("secret"), ContentTopic: "secret"}}
	topics := []string{"secret"}
	slog.New(slog.NewTextHandler(&log, nil)).Info("undeliverable",
		"a", &Publish{Message: entry.Message}, "b", &Delivery{Entry: entry}, "c", &Page{Entries: []*Entry{entry}},
		"d", &Query{ContentTopics: topics}, "e", &Subscribe{ContentTopics: topics}, "f", &Unsubscribe{ContentTopics: topics})
	if strings.Contains(log.String(), "secret") {
		t.Error(log.String())
	}
}
