package outbox

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// nobody owns an outbox, and hears what becomes of its pushes.
type nobody struct{}

func (nobody) ID() string                  { return "" }
func (nobody) Stir()                       {}
func (nobody) Wake()                       {}
func (nobody) Pushed(time.Duration)        {}
func (nobody) Unconfirmed(int)             {}
func (nobody) Dropped(string, string, int) {}

func TestAWriteThatBeginsAfterItsLinkWasGivenUpHoldsUpNoOther(t *testing.T) {
	const old, present = 1, 2
	for name, giveUp := range map[string]func(*Outbox){
		"lost":       func(o *Outbox) { o.SetReachable(false); o.SetReachable(true) },
		"superseded": func(o *Outbox) { o.TakeBack(old) },
	} {
		t.Run(name, func(t *testing.T) {
			budget := NewBudget(Config{
				TotalBytes: 1 << 20, PeerBytes: 1 << 20, Lanes: 1, Observer: nobody{},
				Encode: func(messages.Dialect, *messages.Entry) []byte { return nil },
			})
			o := budget.Open(nobody{})
			o.SetReachable(true)
			o.NewFeed(1, messages.Dialect_DIALECT_FILTER, "").Put(budget.NewParcel(messages.NewEntry("", &messages.WakuMessage{}, 1), false))
			if o.Claim(old) != Write {
				t.Fatal("there is nothing to write")
			}
			giveUp(o)
			batch, _ := o.Peek(nil, true)
			o.Finish(len(batch))
			if o.Claim(present) != Write {
				t.Error("the push waits for the word of a link that is gone")
			}
		})
	}
}
