// Package fair keeps one sender from taking the share of another. It has an account for each
// address and each peer, of what they have added to history and of the time that the store has
// spent on their queries. It hands out the places of publishes and queries in progress.
//
// Peer ids are free, so the address counts first. The peers at one address share what it gets.
package fair

import (
	"hash/maphash"
	"math"
	"net/netip"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// Sender is whom a request is charged to.
type Sender struct {
	// network is what counts as one address. It is invalid for a request that names none.
	network netip.Prefix
	peer    string
}

// Request is a Publish or a Query.
type Request interface {
	GetAddress() []byte
	GetPeer() string
}

// SenderOf returns whom a request is from.
func SenderOf(request Request) Sender {
	return Sender{messages.NetworkOf(addressOf(request)), request.GetPeer()}
}

func addressOf(request Request) netip.Addr {
	address, _ := netip.AddrFromSlice(request.GetAddress()) // a bad one counts as none
	return address.Unmap()
}

// accounts has a balance for each address and each peer. All balances fade at one rate, so that
// of an address stays the sum of its peers'. It is not safe for concurrent use.
type accounts struct {
	addresses table[netip.Prefix]
	peers     table[Sender]
}

// newAccounts returns some in which a balance loses about two thirds in each fade.
func newAccounts(fade time.Duration) accounts {
	return accounts{newTable[netip.Prefix](fade), newTable[Sender](fade)}
}

// balances are those of a sender's address and of the peer itself.
func (a *accounts) balances(sender Sender, now instant) (address, peer float64) {
	return a.addresses.balance(sender.network, now), a.peers.balance(sender, now)
}

// charge gives back an amount that is negative.
func (a *accounts) charge(sender Sender, amount float64, now instant) {
	a.addresses.add(sender.network, amount, now)
	a.peers.add(sender, amount, now)
}

// instant is the time since a start. A step of the wall clock does not move it.
type instant = time.Duration

// A table has rows × columns accounts, in 1.5 MiB.
const rows, columns = 1 << 13, 8

// table keeps each account in one row, which no sender can foresee. A newcomer takes the place of
// the lowest balance there. So to wash an account out takes thousands that have each used more.
type table[Key comparable] struct {
	fade time.Duration
	seed maphash.Seed
	// rows is nil until the first charge.
	rows [][columns]account
}

type account struct {
	owner uint64
	// amount is the balance at an instant.
	amount float64
	at     instant
}

func newTable[Key comparable](fade time.Duration) table[Key] {
	return table[Key]{fade: fade, seed: maphash.MakeSeed()}
}

func (t *table[Key]) balance(key Key, now instant) float64 {
	if a := t.find(maphash.Comparable(t.seed, key)); a != nil {
		return t.faded(a, now)
	}
	return 0
}

func (t *table[Key]) add(key Key, amount float64, now instant) {
	owner := maphash.Comparable(t.seed, key)
	if a := t.find(owner); a != nil {
		*a = account{owner, max(t.faded(a, now)+amount, 0), now}
	} else if amount > 0 {
		*t.lowestBeside(owner, now) = account{owner, amount, now}
	}
}

func (t *table[Key]) find(owner uint64) *account {
	if t.rows == nil {
		return nil
	}
	row := &t.rows[owner%rows]
	for i := range row {
		if row[i].owner == owner {
			return &row[i]
		}
	}
	return nil
}

func (t *table[Key]) lowestBeside(owner uint64, now instant) (lowest *account) {
	if t.rows == nil {
		t.rows = make([][columns]account, rows)
	}
	row, least := &t.rows[owner%rows], math.Inf(1)
	for i := range row {
		if balance := t.faded(&row[i], now); balance < least {
			lowest, least = &row[i], balance
		}
	}
	return lowest
}

func (t *table[Key]) faded(a *account, now instant) float64 {
	return a.amount * math.Exp(-float64(now-a.at)/float64(t.fade))
}
