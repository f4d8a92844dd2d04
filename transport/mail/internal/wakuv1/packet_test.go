package wakuv1

import (
	"bytes"
	"math"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
)

func TestEveryPacketFitsTheLimit(t *testing.T) {
	for _, size := range []int{1, 300, packTarget, messages.MaxEnvelopeSize} {
		var packet Packer
		envelope := make([]byte, size)
		for packet.Add(envelope) {
			continue
		}
		if count, body := packet.Len(), packet.Take(); count == 0 || count > MaxEnvelopes || len(body) >= devp2p.MaxPacketSize {
			t.Errorf("%d envelopes of %d bytes make a packet of %d", count, size, len(body))
		}
	}
	var confirmation Confirmation
	for range MaxEnvelopes {
		confirmation.Refusals = append(confirmation.Refusals, Refusal{Code: RefusedForOther, Text: strings.Repeat("x", 500)})
	}
	if size := len(confirmation.Encode()); size >= devp2p.MaxPacketSize {
		t.Errorf("the largest confirmation is %d bytes", size)
	}
	widest := Request{Interest: Interest{Topics: make([]Topic, messages.MaxMailTopics), Bloom: BloomOf()}, Cursor: make([]byte, cursorSize)}
	if _, err := openAccess(t).DecodeRequest(widest.EncodePlain()); err != nil {
		t.Errorf("a request with the most topics: %v", err)
	}
}

func TestMiningReachesItsTargetOrSaysSo(t *testing.T) {
	for size := 0; size < 300; size += 7 { // across Keccak's block boundaries
		e := Envelope{Expiry: 1600000000, TTL: 15, Data: make([]byte, size)}
		if !e.Mine(0.05, math.MaxUint64) || !e.Proves(0.05, 0) {
			t.Errorf("%d bytes: nonce %d does not prove the target", size, e.Nonce)
		}
		if e.Mine(1e9, 256) || e.Proves(1e9, 0) || e.Proves(math.MaxFloat64, 0) {
			t.Errorf("%d bytes: an impossible target was met", size)
		}
	}
}

func TestBadStatusIsNamed(t *testing.T) {
	for want, body := range map[string][]byte{
		"63 bytes, not 64":       Status{Interest: &Interest{Bloom: make([]byte, 63)}}.Encode(1),
		"more than 10000":        Status{Interest: &Interest{Topics: make([]Topic, 10_001)}}.Encode(1),
		"proof of work is NaN":   Status{PoW: new(math.NaN())}.Encode(1),
		"proof of work is -1":    Status{PoW: new(-1.0)}.Encode(1),
		"topic 1 is not 4 bytes": list(list(number(topicsKey), list(blob([]byte("abc"))))),
		"not [key, value]":       list(list(number(powKey))),
	} {
		if _, err := DecodeStatus(1, body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestFramesKeepTheirPayload(t *testing.T) {
	for _, size := range []int{0, 1, 255, 256, 65535, 65536} {
		payload := bytes.Repeat([]byte{7}, size)
		frame := Frame(payload, []byte("padding"))
		if got, err := unframe(frame); err != nil || !bytes.Equal(got, payload) {
			t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
		}
		if _, err := unframe(frame[:len(frame)-len("padding")-1]); err == nil {
			t.Errorf("%d bytes: a cut frame was read", size)
		}
	}
}
