package fair

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

// Intake bounds the messages in progress, shares their room among senders, and applies the quota.
type Intake struct {
	limit    int64
	held     atomic.Int64
	spending spending

	overQuota, overShare prometheus.Counter

	// These count only what came while the node was busy, so a quiet node looks nothing up.
	mu        sync.Mutex
	byAddress map[netip.Prefix]int64
	byPeer    map[Sender]int64
}

// NewIntake returns one for a limit in bytes, of which half may wait for the store. It asks for
// the quota with each message that is to be charged. The registerer may be nil.
func NewIntake(limit int64, quota func() Quota, registerer prometheus.Registerer) *Intake {
	return &Intake{
		limit: limit, spending: spending{quota: quota, began: time.Now(), accounts: newAccounts(quotaFade)},
		overQuota: refusals(registerer, "history"), overShare: refusals(registerer, "publishes"),
		byAddress: map[netip.Prefix]int64{}, byPeer: map[Sender]int64{},
	}
}

// Pass is what a message in progress holds.
type Pass struct {
	intake *Intake
	sender Sender
	weight int64
	// cost is what the quota was charged, and shared says that the weight counts in its sender's share.
	cost   float64
	shared bool
}

// Admit takes a message of a weight in, or says why not. It does not block.
func (in *Intake) Admit(request *messages.Publish, weight int64) (Pass, error) {
	p, held := Pass{intake: in, weight: weight}, in.held.Add(weight)
	err := p.charge(request, held)
	if err == nil && held > in.limit && held > weight {
		err = messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is busy: %d bytes of messages are in progress", held-weight)
	}
	if err != nil {
		p.Answered()
		p.Finished(err)
	}
	return p, err
}

func (p *Pass) charge(request *messages.Publish, held int64) (err error) {
	in, address := p.intake, addressOf(request)
	if !address.IsValid() || request.Exempt {
		return nil
	}
	p.sender = SenderOf(request)
	if !address.IsLoopback() && !request.Message.GetEphemeral() {
		if p.cost, err = in.spending.spend(p.sender, p.weight, request.Origin); err != nil {
			in.overQuota.Inc()
			return err
		}
	}
	if isBusy := held > in.limit/16; isBusy {
		if p.shared = in.share(p.sender, p.weight, held); !p.shared {
			in.overShare.Inc()
			return refusal(soon, "this sender has too many bytes of messages in progress")
		}
	}
	return nil
}

// share lets an address take three quarters of the room that the others leave before the store,
// and a peer as much of what its neighbours leave of that. So there is always room for one more.
func (in *Intake) share(sender Sender, weight, held int64) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	address, peer := in.byAddress[sender.network]+weight, in.byPeer[sender]+weight
	// A stuck store has taken all of its room, and pushes must go on.
	addressShare := max(in.limit/2-(held-address), in.limit/32) * 3 / 4
	peerShare := (addressShare - (address - peer)) * 3 / 4
	if address > weight && address > addressShare || peer > weight && peer > peerShare {
		return false
	}
	in.byAddress[sender.network], in.byPeer[sender] = address, peer
	return true
}

// Answered ends the message's part in its sender's share. It is called once, when the sender has
// its answer or its time is up: a message that is stuck in the store is not the sender's doing.
func (p Pass) Answered() {
	if !p.shared {
		return
	}
	p.intake.mu.Lock()
	defer p.intake.mu.Unlock()
	subtract(p.intake.byAddress, p.sender.network, p.weight)
	subtract(p.intake.byPeer, p.sender, p.weight)
}

// Finished is called once, when the tree is done with the message. One that failed costs no quota.
func (p Pass) Finished(err error) {
	p.intake.held.Add(-p.weight)
	if err != nil && p.cost > 0 {
		p.intake.spending.refund(p.sender, p.cost)
	}
}

// Held returns the weight of the messages in progress.
func (in *Intake) Held() int64 { return in.held.Load() }

// Warnings names the latest relay peer and the latest other sender that the quota refuses.
func (in *Intake) Warnings() []*messages.Warning { return in.spending.warnings() }

func subtract[Key comparable](sums map[Key]int64, key Key, amount int64) {
	if sums[key] -= amount; sums[key] == 0 {
		delete(sums, key)
	}
}
