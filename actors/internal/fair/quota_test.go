package fair

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

var (
	nat       = netip.MustParseAddr("192.0.2.1")
	elsewhere = netip.MustParseAddr("192.0.2.2")
	tenGB     = store.Retention{Age: 30 * day, Bytes: 10e9}
)

func intakeFor(bounds store.Retention) *Intake {
	return NewIntake(64<<20, func() Quota { return QuotaFor(0, bounds) }, nil)
}

// send passes a message of a size through at once.
func (in *Intake) send(address netip.Addr, peer string, size int64) *messages.Failure {
	pass, err := in.Admit(&messages.Publish{Address: address.AsSlice(), Peer: peer}, size+512)
	if err == nil {
		pass.Answered()
		pass.Finished(nil)
	}
	return messages.AsFailure(err)
}

func (in *Intake) sendUntilRefused(size int64) *messages.Failure {
	for {
		if refusal := in.send(nat, "greedy", size); refusal != nil {
			return refusal
		}
	}
}

func TestInADayAnAddressAddsUnderAThirdOfAnyArchive(t *testing.T) {
	const rowInPostgreSQL = 1300
	for _, c := range []struct {
		bounds store.Retention
		size   int64
	}{
		{store.Retention{Bytes: 500e6}, 1}, {store.Retention{Bytes: 500e6}, 150 << 10}, {tenGB, 150 << 10}, {tenGB, 2 << 20},
		{store.Retention{Bytes: 10e9, Messages: 100_000}, 1}, {store.Retention{Messages: 1000}, 1}, {store.Retention{Bytes: 5e6}, 150 << 10},
	} {
		synctest.Test(t, func(t *testing.T) {
			in, taken := intakeFor(c.bounds), int64(0)
			for range 24 * 60 {
				for in.send(nat, fmt.Sprint("a new id ", taken), c.size) == nil {
					taken++
				}
				time.Sleep(time.Minute)
			}
			part := float64(taken*(c.size+rowInPostgreSQL)) / float64(c.bounds.Bytes)
			if c.bounds.Messages > 0 {
				part = float64(taken) / float64(c.bounds.Messages)
			}
			if part > 1.0/3 || part < 0.1 {
				t.Errorf("%d messages of %d bytes are %.2f of %+v", taken, c.size, part, c.bounds)
			}
		})
	}
}

func TestTwoThousandPhonesBehindOneNATAreServedBesideAGreedyPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := intakeFor(tenGB)
		// Each sends 100 messages in ten hours: one of the largest, and the rest of 1 KB.
		for round := range 100 {
			_ = in.sendUntilRefused(10_000)
			for phone := range 2000 {
				size := int64(1000)
				if (round+phone)%100 == 0 {
					size = 150 << 10
				}
				if refusal := in.send(nat, fmt.Sprint(phone), size); refusal != nil {
					t.Fatalf("round %d, phone %d: %v", round, phone, refusal)
				}
			}
			time.Sleep(6 * time.Minute)
		}
	})
}

func TestARefusalSaysWhenToRetryAndWarnsUntilThen(t *testing.T) {
	for _, bounds := range []store.Retention{tenGB, {Bytes: 20e6}, {Bytes: 1e6}} {
		synctest.Test(t, func(t *testing.T) {
			in := intakeFor(bounds)
			if len(in.Warnings()) > 0 {
				t.Error("a warning before any refusal")
			}
			refusal := in.sendUntilRefused(100_000)
			wait := time.Duration(refusal.RetryAfterSeconds) * time.Second
			if time.Sleep(wait - time.Minute); in.send(nat, "greedy", 100_000) == nil || len(in.Warnings()) != 1 {
				t.Errorf("%v: it is over a minute sooner, with warnings %v", refusal, in.Warnings())
			}
			if time.Sleep(time.Minute); in.send(nat, "greedy", 100_000) != nil || len(in.Warnings()) != 0 {
				t.Errorf("%v: it is not over then, with warnings %v", refusal, in.Warnings())
			}
		})
	}
}

func TestAFloodOfRefusalsDoesNotHideThatARelayPeersMessagesAreDropped(t *testing.T) {
	in := intakeFor(store.Retention{Bytes: 20e6})
	for relayed := (&messages.Publish{Address: elsewhere.AsSlice(), Origin: messages.Origin_ORIGIN_RELAY}); ; {
		if _, err := in.Admit(relayed, 100_000); err != nil {
			break
		}
	}
	_ = in.sendUntilRefused(100_000)
	for _, want := range []string{elsewhere.String(), "--peer", nat.String(), "address-quota"} {
		if warnings := fmt.Sprint(in.Warnings()); !strings.Contains(warnings, want) {
			t.Errorf("no %s in %s", want, warnings)
		}
	}
}

func TestManyAddressesAndPeerIDsWashNoAccountOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, random := intakeFor(store.Retention{Bytes: 500e6}), rand.New(rand.NewPCG(1, 2))
		_ = in.sendUntilRefused(100_000)
		for i := range 4 * rows * columns {
			n := random.Uint32()
			if refusal := in.send(netip.AddrFrom4([4]byte{10, byte(n), byte(n >> 8), byte(n >> 16)}), fmt.Sprint(i), 100_000); refusal != nil {
				t.Fatal(refusal)
			}
		}
		if in.send(nat, "greedy", 100_000) == nil {
			t.Error("the account is forgotten")
		}
	})
}

func TestWhatIsNotStoredCostsNoQuota(t *testing.T) {
	in := intakeFor(store.Retention{Bytes: 20e6})
	for name, c := range map[string]struct {
		message *messages.WakuMessage
		outcome error
	}{"ephemeral": {&messages.WakuMessage{Ephemeral: true}, nil}, "failed": {nil, errors.New("the disk is full")}} {
		for range 100 {
			pass, err := in.Admit(&messages.Publish{Address: nat.AsSlice(), Message: c.message}, 100_000)
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			pass.Answered()
			pass.Finished(c.outcome)
		}
	}
}

func TestTheSettingOutranksTheBounds(t *testing.T) {
	byCount := store.Retention{Messages: 10}
	if set, off := QuotaFor(5e9, byCount), QuotaFor(-1, byCount); set != (Quota{PerDay: 5e9}) || off != (Quota{}) {
		t.Errorf("set: %v, off: %v", set, off)
	}
}

func TestMessagesStuckInTheStoreDoNotStopTheirSender(t *testing.T) {
	in := NewIntake(64<<20, func() Quota { return Quota{} }, nil)
	var stuck []Pass
	for {
		pass, err := in.Admit(&messages.Publish{Address: nat.AsSlice()}, 100_000)
		if err != nil {
			break
		}
		stuck = append(stuck, pass)
	}
	for _, pass := range stuck {
		pass.Answered() // their time is up
	}
	if refusal := in.send(nat, "", 100_000); refusal != nil || len(in.byAddress)+len(in.byPeer) > 0 {
		t.Errorf("%v, with %v in progress", refusal, in.byPeer)
	}
}
