package storesync

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// The openings for shard 0 of cluster 1, over one hour from 1.8e18 ns, spelled out from the layouts.
const (
	start, hour = "8080d09de9ceb8fd18", "80c0e285e368"
	ones        = "0101010101010101010101010101010101010101010101010101010101010101"

	specifiedOpening = "010100" + start + "00" + hour + "01" + ones
	topicalOpening   = "010e2f77616b752f322f72732f312f3000" + start + hour + "01" + ones
	allTopicsOpening = "0000" + start + hour + "01" + ones
	shard47Opening   = "01012f" + start + "00" + hour + "01" + ones
	v036Opening      = "010100" + start + hour + "01" + ones
)

func unhex(t testing.TB, text string) []byte {
	data, err := hex.DecodeString(text)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestOpeningsAreToldApartByTheirBytes(t *testing.T) {
	claims := []claim{{Range: ranges.Between(1.8e18, 1.8e18+3600e9), kind: fingerprint, fingerprint: messages.Hash(unhex(t, ones))}}
	for text, want := range map[string]frame{
		specifiedOpening: {format: specified, cluster: 1, shards: []uint64{0}, claims: claims},
		shard47Opening:   {format: specified, cluster: 1, shards: []uint64{'/'}, claims: claims},
		topicalOpening:   {format: topical, pubsubTopics: []string{"/waku/2/rs/1/0"}, claims: claims},
		allTopicsOpening: {format: topical, claims: claims},
	} {
		if got, err := decodeOpening(unhex(t, text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
		if got := hex.EncodeToString(want.encode()); got != text {
			t.Errorf("wrote %s, want %s", got, text)
		}
	}
	if _, err := decodeOpening(unhex(t, v036Opening)); err == nil || !strings.Contains(err.Error(), "v0.37 or later") {
		t.Errorf("the format of v0.36 gave %v", err)
	}
}

func TestAFrameOfEndlessRangesIsRefused(t *testing.T) {
	emptySet := []byte{1, itemSet, 0, 0}
	if _, err := decode(append([]byte{1, 0}, bytes.Repeat(emptySet, maxFrameRanges+1)...), specified); err == nil {
		t.Error("it was taken")
	}
}

func FuzzAFrameReadsBackAsItWasRead(f *testing.F) {
	withHashes := "010100" + start + "00" + "0001aa00" + "0002aabb0201" + start + ones + "01"
	for _, seed := range []string{specifiedOpening, topicalOpening, allTopicsOpening, v036Opening, withHashes, "00", ""} {
		f.Add(unhex(f, seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = decodeTransfer(data)
		for _, in := range []format{specified, topical} {
			read, err := decode(data, in)
			if err != nil || len(read.claims) == 0 {
				continue
			}
			if again, err := decode(read.encode(), in); err != nil || !reflect.DeepEqual(again, read) {
				t.Errorf("%+v reads back as %+v: %v", read, again, err)
			}
		}
	})
}
