package actors

import (
	"testing"
	"time"
)

func TestWhatADeadLinkSwallowedGoesAgainInOrder(t *testing.T) {
	for _, name := range []string{"from memory", "with history"} {
		for _, how := range []string{"ping", "no request", "after the node has noticed"} {
			t.Run(name+"/"+how, func(t *testing.T) {
				inVirtualTime(t, func(t *testing.T) {
					var config Config
					if name == "with history" {
						config.Store = &listStore{}
					}
					f := start(t, config)
					first, sent := f.phone("phone", chat), numbered(50, 10)
					f.publish(chat, "confirmed")
					pass(repeatWindow)
					first.die()
					f.publish(chat, sent...)
					if pass(time.Second); how == "after the node has noticed" {
						first.hangUp(nil)
					}
					second := newPhoneLink("phone")
					if how != "ping" {
						f.Resume(second)
					} else if err := f.Ping(t.Context(), second); err != nil {
						t.Fatal(err)
					}
					pass(repeatWindow + time.Second)
					second.want(t, sent...)
					if again, held := f.metric("wakurouter_unconfirmed_pushes_total"), f.Status().QueuedBytes; again != 50 || held != 0 {
						t.Errorf("%v are counted as unconfirmed, and %d bytes are held", again, held)
					}
				})
			})
		}
	}
}

func TestMovingBetweenLiveLinksRepeatsNothing(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{})
		first := f.phone("phone", chat)
		f.publish(chat, "1")
		pass(0)
		second := f.comeBack("phone")
		f.publish(chat, "2")
		pass(repeatWindow)
		first.want(t, "1")
		second.want(t, "2")
	})
}

func TestAtMostOnceNeverSendsAgain(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{}, Delivery: Delivery{AtMostOnce: true}})
		first := f.phone("phone", chat)
		first.die()
		f.publish(chat, "swallowed")
		pass(time.Second)
		first.hangUp(nil)
		pass(time.Second)
		f.publish(chat, "while away")
		second := f.comeBack("phone")
		pass(repeatWindow)
		second.want(t, "while away")
	})
}

func TestANewLinkTakesOverFromOneThatDiesWhileIdle(t *testing.T) {
	for _, answersFirst := range []bool{false, true} {
		inVirtualTime(t, func(t *testing.T) {
			f := start(t, Config{Store: &listStore{}})
			first, second := f.phone("phone", chat), newPhoneLink("phone")
			f.Resume(second)
			if answersFirst {
				f.publish(chat, "on the old link")
			}
			pass(30 * time.Second)
			first.die()
			f.publish(chat, "1", "2")
			pass(3 * time.Second)
			second.want(t, "1", "2")
			pass(repeatWindow)
		})
	}
}

func TestASlowLinkThatIsKnownToLiveKeepsThePushes(t *testing.T) {
	for proof, prove := range map[string]func(*fixture, *phoneLink){
		"it has outlasted keep-alive": func(*fixture, *phoneLink) { pass(time.Minute) },
		"a request came on it": func(f *fixture, link *phoneLink) {
			if err := f.Ping(f.t.Context(), link); err != nil {
				f.t.Fatal(err)
			}
		},
	} {
		t.Run(proof, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				f, slow, second := start(t, Config{Store: &listStore{}}), newPhoneLink("phone"), newPhoneLink("phone")
				slow.pushTime = 2500 * time.Millisecond
				if err := f.trySubscribe(slow, chat); err != nil {
					t.Fatal(err)
				}
				f.Resume(second)
				second.die()
				prove(f, slow)
				for _, payload := range []string{"1", "2"} {
					f.publish(chat, payload)
					pass(3 * time.Second)
				}
				slow.want(t, "1", "2")
				pass(repeatWindow)
			})
		})
	}
}
