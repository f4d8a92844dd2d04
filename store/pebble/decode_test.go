package pebble

import (
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

func FuzzHead(f *testing.F) {
	seed := headOf(messages.NewEntry("pubsub", &messages.WakuMessage{Payload: []byte{1}, Timestamp: 7}, 900), 300)
	f.Add(seed.encode(nil))
	f.Add(seed.encode(nil)[:headFixedSize+1])
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, value []byte) {
		h, err := decodeHead(seed.ref(), value)
		if err != nil {
			return
		}
		if again, err := decodeHead(h.ref(), h.encode(nil)); again != h || err != nil || h.bodySize < 0 {
			t.Fatalf("%+v comes back as %+v, %v", h, again, err)
		}
	})
}

func FuzzLayout(f *testing.F) {
	for _, seed := range []string{`{"format":1,"shards":4}`, "\ufeff{\"format\": 1, \"shards\": 64}\r\n", `{"format":2}`, `[]`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if l, err := parseLayout(text); err == nil && (l.Format != formatVersion || l.Shards < 1 || l.Shards > MaxShards) {
			t.Fatalf("accepted %+v", l)
		}
	})
}
