package loadtest

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
)

func TestSpansAgreeWithASet(t *testing.T) {
	number := rapid.Uint64Range(0, 40)
	build := func(t *rapid.T) (spans, map[uint64]bool) {
		var s spans
		model := map[uint64]bool{}
		for _, n := range rapid.SliceOfN(number, 0, 80).Draw(t, "numbers") {
			if s.add(n) == model[n] {
				t.Fatalf("wrong about whether %d is new in %v", n, s)
			}
			model[n] = true
		}
		for i := 1; i < len(s); i++ {
			if s[i-1].to >= s[i].from {
				t.Fatalf("%v is not as small as it could be", s)
			}
		}
		return s, model
	}
	rapid.Check(t, func(t *rapid.T) {
		a, inA := build(t)
		b, inB := build(t)
		bounds := span{number.Draw(t, "from"), number.Draw(t, "to")}
		var clipped, shared uint64
		for n := bounds.from; n < bounds.to; n++ {
			if inA[n] {
				clipped++
				if inB[n] {
					shared++
				}
			}
		}
		if got := a.clip(bounds); got.size() != clipped || got.shared(b) != shared {
			t.Fatalf("got %v, want %d members of which %d shared", got, clipped, shared)
		}
	})
}

func FuzzPayload(f *testing.F) {
	ours, other := newTopic("run", "0"), newTopic("run", "1")
	f.Add(ours.message(7, untimed, headerSize).GetPayload(), uint(0))
	f.Add(ours.message(1<<40, 5, 100).GetPayload(), uint(99))
	f.Add([]byte{1, 2, 3}, uint(1))
	f.Fuzz(func(t *testing.T, payload []byte, at uint) {
		valid := func(on *topic, payload []byte) bool {
			_, _, ok := on.read(&messages.WakuMessage{ContentTopic: on.name, Payload: payload})
			return ok
		}
		if !valid(ours, payload) {
			return
		}
		changed := append([]byte(nil), payload...)
		changed[at%uint(len(changed))]++
		if valid(ours, changed) || valid(other, payload) {
			t.Errorf("% x is still valid when changed, or on another topic", payload)
		}
	})
}
