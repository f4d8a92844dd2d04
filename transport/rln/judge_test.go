package rln

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/rlntest"
)

func TestProofsThatAreNotInTheirOneForm(t *testing.T) {
	const malformed, notCanonical = "reject malformed_proof", "ignore not_canonical"
	type change struct {
		field int
		to    func([]byte) []byte
		want  string
	}
	changes := map[string]change{"epoch over 64 bits": {rlntest.EpochField, func(v []byte) []byte { v[8] = 1; return v }, malformed}}
	for field := rlntest.PointsField; field <= rlntest.IdentifierField; field++ {
		changes[fmt.Sprint("longer field ", field)] = change{field, func(v []byte) []byte { return append(v, 0) }, notCanonical}
		changes[fmt.Sprint("shorter field ", field)] = change{field, func(v []byte) []byte { return v[:len(v)-1] }, notCanonical}
		changes[fmt.Sprint("no field ", field)] = change{field, func([]byte) []byte { return nil }, notCanonical}
	}
	changes["no field 1"] = change{rlntest.PointsField, func([]byte) []byte { return nil }, malformed}
	for _, field := range []int{rlntest.RootField, rlntest.XField, rlntest.YField, rlntest.NullifierField} {
		changes[fmt.Sprint("unreduced field ", field)] = change{field, rlntest.Unreduced, notCanonical}
	}
	for name, c := range changes {
		t.Run(name, func(t *testing.T) {
			withChecker(t, func(_ *testing.T, f *fixture) {
				m := messageAt("hello", time.Now())
				proof := rlntest.Witness{Root: 1}.Prove(m)
				proof[c.field] = c.to(proof[c.field])
				m.RateLimitProof = proof.Encode()
				f.want(m, c.want)
			})
		})
	}
}

func TestFalseProofsAreRefusedAndUseUpNothing(t *testing.T) {
	const invalid = "reject invalid_proof when proved"
	withChecker(t, func(_ *testing.T, f *fixture) {
		honest, epoch := proved(1, 0), uint64(time.Now().Unix()/600)
		changed := func(change func(*messages.WakuMessage)) *messages.WakuMessage {
			m := proto.CloneOf(honest)
			change(m)
			return m
		}
		f.want(changed(func(m *messages.WakuMessage) { m.RateLimitProof = nil }), "reject no_proof")
		f.want(changed(func(m *messages.WakuMessage) { m.RateLimitProof = m.RateLimitProof[:200] }), "reject malformed_proof")
		f.want(changed(func(m *messages.WakuMessage) { m.RateLimitProof = append(m.RateLimitProof, 8<<3, 0) }), "ignore not_canonical")
		for _, number := range []uint64{0, 1 << 31} { // nwaku reads on past either, and passes the message on
			f.want(changed(func(m *messages.WakuMessage) {
				m.RateLimitProof = append(binary.AppendUvarint(m.RateLimitProof, number<<3), 0)
			}), "ignore not_canonical")
		}
		f.want(changed(func(m *messages.WakuMessage) { m.Payload = []byte("other") }), invalid)
		f.want(changed(func(m *messages.WakuMessage) { m.ContentTopic += "s" }), invalid)
		f.want(changed(func(m *messages.WakuMessage) { m.Timestamp++ }), invalid)
		f.want(changed(func(m *messages.WakuMessage) { m.RateLimitProof[34] ^= 0x80 }), invalid) // minus A
		f.want(rlntest.Witness{Root: 1, OldRule: true}.Attach(proto.CloneOf(honest)), invalid)
		f.want(rlntest.Witness{Root: 1, Identifier: "mine"}.Attach(proto.CloneOf(honest)), "ignore other_identifier")
		f.want(rlntest.Witness{Root: 1, Epoch: epoch + 1}.Attach(proto.CloneOf(honest)), "reject wrong_epoch")
		f.want(rlntest.Witness{Root: 2}.Attach(proto.CloneOf(honest)), "ignore unknown_root")
		f.want(honest, "accept")
	})
}

func TestTimestampsMustBeNearTheClock(t *testing.T) {
	withChecker(t, func(t *testing.T, f *fixture) {
		at := func(id int64, offset time.Duration) *messages.WakuMessage {
			return rlntest.Witness{Root: 1, MessageID: id}.Attach(messageAt("hello", time.Now().Add(offset)))
		}
		f.want(at(1, -20*time.Second), "accept") // in the epoch before
		f.want(at(2, 20*time.Second), "accept")
		f.want(at(3, -20*time.Second-1), "ignore clock")
		f.want(at(4, 20*time.Second+1), "ignore clock")
		f.want(at(5, -1), "ignore between_epochs")
		f.want(at(6, -time.Microsecond), "accept")
		for _, timestamp := range []int64{0, -1, math.MinInt64, math.MaxInt64} {
			f.want(rlntest.Witness{Root: 1}.Attach(messageAt("hello", time.Unix(0, timestamp))), "ignore clock")
		}
		if age := f.Validator().MaxAge; age >= 20*time.Second || age < 15*time.Second {
			t.Errorf("messages are forwarded for %v", age)
		}
	})
}

func TestANullifierServesOneCopyOfOneMessage(t *testing.T) {
	withChecker(t, func(_ *testing.T, f *fixture) {
		first := proved(1, 7)
		f.want(first, "accept")
		f.want(first, "accept")
		f.wantOn("/waku/2/rs/1/1", first, "ignore replay")
		f.want(rlntest.Witness{Root: 1, MessageID: 7, Blinding: 1}.Attach(proto.CloneOf(first)), "ignore replay")
		withMeta := proto.CloneOf(first)
		withMeta.Meta = []byte("not covered")
		f.want(withMeta, "ignore replay")
		f.want(rlntest.Witness{Root: 1, MessageID: 7}.Attach(messageAt("other", time.Now())), "ignore nullifier_used")
		f.want(proved(1, 8), "accept")
	})
}

func TestAnEpochIsRememberedWhileItsTimestampsPass(t *testing.T) {
	withChecker(t, func(t *testing.T, f *fixture) {
		f.want(proved(1, 7), "accept")
		pass(DefaultEpoch - time.Second)
		late := proved(1, 7)
		pass(19 * time.Second)
		f.want(late, "ignore nullifier_used")
		f.want(proved(1, 7), "accept")
		claimed, _ := f.claimOf(late)

		pass(2 * time.Second)
		if size := f.nullifiers.size(); size != 1 {
			t.Errorf("the log holds %d nullifiers", size)
		}
		if got := f.nullifiers.record(claimed, candidateOf(shard, late)); got != epochOver {
			t.Errorf("a proof that was being verified as its epoch was forgotten has standing %d", got)
		}
	})
}

func TestOneOfManyCopiesVerifiedAtOnceIsAccepted(t *testing.T) {
	withChecker(t, func(t *testing.T, f *fixture) {
		const copies = 8
		for id := range int64(10) {
			var mu sync.Mutex
			var all sync.WaitGroup
			got, begin := map[string]int{}, make(chan struct{})
			for i := range int64(2 * copies) {
				m := rlntest.Witness{Root: 1, MessageID: id, Blinding: i}.Attach(messageAt(fmt.Sprint(i%2), time.Now()))
				all.Go(func() {
					<-begin
					verdict := f.prove(candidateOf(shard, m))
					mu.Lock()
					defer mu.Unlock()
					got[describe(verdict)]++
				})
			}
			close(begin)
			all.Wait()
			if !maps.Equal(got, map[string]int{"accept": 1, "ignore replay": copies - 1, "ignore nullifier_used": copies}) {
				t.Fatalf("got %v", got)
			}
		}
	})
}

func TestAFullLogForgetsNothingAndSaysSo(t *testing.T) {
	withChecker(t, func(_ *testing.T, f *fixture) {
		f.nullifiers.limit = 2
		first := proved(1, 1)
		f.want(first, "accept")
		f.wantWarning()
		f.want(proved(1, 2), "accept")
		f.want(proved(1, 3), "undecided log_full")
		f.want(first, "accept")
		f.wantWarning("rln_log_full")
		pass(DefaultEpoch + maxClockGap)
		f.wantWarning()
		f.want(proved(1, 3), "accept")
	})
}

func TestRefusingEveryProofIsAWarning(t *testing.T) {
	withChecker(t, func(_ *testing.T, f *fixture) {
		refuseFor := func(seconds int) {
			for range seconds {
				f.want(rlntest.Witness{Root: 1}.Attach(messageAt("hello", time.Now().Add(time.Minute))), "ignore clock")
				pass(time.Second)
			}
		}
		refuseFor(59)
		f.wantWarning()
		refuseFor(2)
		f.wantWarning("rln_refusing_all", "61", "as clock")
		f.want(proved(1, 1), "accept")
		f.wantWarning()
		refuseFor(61)
		pass(forgetAfter)
		f.wantWarning()
	})
}
