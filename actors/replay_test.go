package actors

import (
	"errors"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/replay"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

func TestAnAbsentPeerIsAPositionAndNoActor(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		history := &listStore{}
		f := start(t, Config{Store: history})
		f.phone("phone", chat).hangUp(nil)
		f.phone("quiet", "nothing comes").hangUp(nil)
		pass(3 * time.Second)
		sent := numbered(200, 100_000)
		f.publish(chat, sent...)
		pass(9 * time.Minute)
		status := f.Status()
		if status.QueuedBytes != 0 || status.SubscribersAway != 2 || status.Lagging[0].Pushes != 200 || f.row(peers.SessionKind).Count+f.row(peers.SubscriptionKind).Count != 0 {
			t.Errorf("while they are away: %v", status)
		}

		history.with(func(s *listStore) { s.scans = 0 })
		f.comeBack("quiet")
		pass(time.Second)
		history.with(func(s *listStore) {
			if s.scans != 0 {
				t.Errorf("%d scans for a peer that missed nothing", s.scans)
			}
		})
		back := f.comeBack("phone")
		f.publish(chat, "live")
		back.want(t, append(sent, "live")...)
		pass(repeatWindow)
	})
}

func TestASlowPeerFallsIntoHistoryAndJoinsLivePushesAgain(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f, link := start(t, Config{Store: &listStore{}}), newPhoneLink("paced")
		link.pushTime = time.Second / 14
		if err := f.trySubscribe(link, chat); err != nil {
			t.Fatal(err)
		}
		sent := numbered(300, 140<<10)
		f.publish(chat, sent[:100]...)
		if behind := f.metric("wakurouter_subscribers", "behind"); behind != 1 {
			t.Errorf("%v peers are behind", behind)
		}
		for _, payload := range sent[100:] {
			f.publish(chat, payload)
			pass(200 * time.Millisecond)
		}
		link.want(t, sent...)
		if replayed := f.metric("wakurouter_replayed_total"); replayed < 90 || replayed > 200 || f.Status().SubscribersBehind != 0 {
			t.Errorf("%v pushes came from history, and the peer is behind: %v", replayed, f.Status())
		}
		pass(repeatWindow)
	})
}

func TestAPeerForEverSlowerThanItsTopicsIsDismissed(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{}, Limits: Limits{FilterTTL: time.Minute, PeerQueueBytes: 1000}})
		slow, patient := newPhoneLink("slow"), newPhoneLink("patient")
		slow.pushTime, patient.pushTime = 2*time.Second, 2*time.Second
		if err := errors.Join(f.trySubscribe(slow, chat), f.trySubscribe(patient, "burst")); err != nil {
			t.Fatal(err)
		}
		sent := numbered(150, 100)
		f.publish("burst", sent...)
		for _, payload := range sent {
			f.publish(chat, payload)
			pass(time.Second)
		}
		slow.wantClosed(t, messages.CloseSlowConsumer)
		f.wantEnded("slow", "slow_consumer")
		pass(3 * time.Minute)
		patient.want(t, sent...)
	})
}

func TestATrimEndsOnlyTheSubscriptionsThatItOvertakes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{}, Retention: store.Retention{Messages: 3}})
		for _, peer := range []string{"overtaken", "just in time", "missed nothing"} {
			f.phone(peer, peer).hangUp(nil)
		}
		for _, topic := range []string{"overtaken", "just in time", "overtaken", "just in time"} {
			pass(time.Second)
			f.publish(topic, "x")
		}
		pass(3 * time.Second)
		f.awaitEvent(messages.Event_KIND_PUSHES_DROPPED, "overtaken", "history_gap")
		f.wantEnded("overtaken", "history_gap")
		f.comeBack("just in time").want(t, "x", "x")
		f.comeBack("missed nothing")
		pass(repeatWindow)
	})
}

func TestAMessageThatVanishesFromHistoryEndsItsSubscription(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		history := &listStore{}
		f := start(t, Config{Store: history})
		f.phone("phone", chat).hangUp(nil)
		pass(time.Second)
		f.publish(chat, "1", "2", "3")
		history.with(func(s *listStore) { s.entries = slices.Delete(s.entries, 1, 2) })
		f.comeBack("phone").wantClosed(t, messages.CloseHistoryGap)
		f.wantEnded("phone", "history_gap")
	})
}

func TestWhatHistoryLacksWaitsInMemoryInItsPlace(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		history := &listStore{}
		f := start(t, Config{Store: history, Limits: Limits{PeerQueueBytes: 5000}})
		f.phone("phone", chat).hangUp(nil)
		f.phone("flooded", chat, "typing").hangUp(nil)
		pass(time.Second)
		ephemeral := func(topic, payload string) {
			if _, err := f.tryPublish(&messages.WakuMessage{ContentTopic: topic, Payload: []byte(payload), Ephemeral: true}); err != nil {
				t.Fatal(err)
			}
		}
		ephemeral(chat, "1")
		f.publish(chat, "2")
		ephemeral(chat, "3")
		history.with(func(s *listStore) { s.writeErr = errors.New("injected fault") })
		_, err := f.tryPublish(message(chat, "4"))
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "not stored")
		history.with(func(s *listStore) { s.writeErr = nil })
		f.publish(chat, "5")
		for _, payload := range numbered(5, 1000) {
			ephemeral("typing", payload)
		}
		f.comeBack("phone").want(t, "1", "2", "3", "4", "5")
		f.wantEnded("flooded", "peer_queue_full")
		pass(repeatWindow)
	})
}

func TestAPeerWaitsForAStoreThatCannotBeRead(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		history := &listStore{readErr: errors.New("injected fault")}
		f := start(t, Config{Store: history})
		f.phone("phone", chat).hangUp(nil)
		pass(time.Second)
		f.publish(chat, "1")
		back := f.comeBack("phone")
		f.publish(chat, "2")
		if pass(time.Minute); len(back.received()) > 0 || f.metric("wakurouter_replay_failures_total") == 0 || !f.logged("cannot read what subscribers have missed") {
			t.Errorf("the peer got %q, or the fault is not reported", back.received())
		}
		history.with(func(s *listStore) { s.readErr = nil })
		back.want(t, "1", "2")
		pass(repeatWindow)
	})
}

func TestATopicAddedOnReturnHasNoPast(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{readTime: time.Second}})
		f.phone("phone", "kept", "dropped").hangUp(nil)
		pass(time.Second)
		for _, topic := range []string{"kept", "added", "dropped", "kept"} {
			f.publish(topic, topic)
			pass(time.Millisecond)
		}
		back := f.phone("phone", "added")
		if err := f.Unsubscribe(t.Context(), back, &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_FILTER, ContentTopics: []string{"dropped"}}); err != nil {
			t.Fatal(err)
		}
		f.publish("added", "new")
		pass(time.Minute)
		back.want(t, "kept", "kept", "new")
	})
}

func TestACrowdThatReturnsDelaysNeitherQueriesNorLivePushes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		const crowd, readTime = 1000, 10 * time.Millisecond
		history := &listStore{readTime: readTime}
		f := start(t, Config{Store: history})
		live := f.phone("live", chat)
		for i := range crowd {
			f.phone(strconv.Itoa(i), chat).hangUp(nil)
		}
		pass(time.Second)
		f.publish(chat, "missed")
		var links []*phoneLink
		for i := range crowd {
			links = append(links, f.comeBack(strconv.Itoa(i)))
		}
		began := time.Now()
		f.publish(chat, "live")
		if pass(0); len(live.received()) != 2 || len(f.history()) != 2 || time.Since(began) > 2*readTime {
			t.Errorf("a push and a query took %v", time.Since(began))
		}
		history.with(func(s *listStore) { s.scans = 0 })
		pass(time.Second)
		history.with(func(s *listStore) {
			if share := int(f.row(replay.ReplayerKind).Count) * int(time.Second/readTime) / 2; s.scans > share+5 {
				t.Errorf("%d scans in a second, where their share is %d", s.scans, share)
			}
		})
		pass(time.Minute)
		for _, link := range links {
			link.want(t, "missed", "live")
		}
	})
}

func TestThePeerLongestAwayGivesWay(t *testing.T) {
	for name, limits := range map[string]Limits{"subscribers": {Subscribers: 3}, "criteria": {Criteria: 3}} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				f := start(t, Config{Limits: limits})
				live, later, earlier := f.phone("live", chat), f.phone("later", chat), f.phone("earlier", chat)
				earlier.hangUp(nil)
				pass(time.Second)
				later.hangUp(nil)
				pass(time.Second)
				if err := f.trySubscribe(live, chat); err != nil || f.trySubscribe(newPhoneLink("bad"), "") == nil || len(f.Subscribers()) != 3 {
					t.Fatalf("a refresh or a bad request took a place: %v", err)
				}
				f.phone("new", chat)
				f.wantEnded("earlier", "displaced")
				f.comeBack("later")
				wantFailure(t, f.trySubscribe(newPhoneLink("one too many"), chat), messages.Code_CODE_UNAVAILABLE, "full")
			})
		})
	}
}

func TestMemoryPressureCostsNoMessageThatHistoryHas(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		const limit = 1 << 20
		f := start(t, Config{Store: &listStore{}, Limits: Limits{QueueBytes: limit}})
		dead, reader, sent := f.phone("dead", chat), f.phone("reader", chat), numbered(100, 50_000)
		dead.die()
		for _, payload := range sent {
			if f.publish(chat, payload); f.Status().QueuedBytes > limit {
				t.Fatalf("%d bytes are queued", f.Status().QueuedBytes)
			}
			pass(time.Millisecond)
		}
		reader.want(t, sent...)
		dead.wantClosed(t, messages.CloseMemoryPressure)
		f.comeBack("dead").want(t, sent...)
		pass(repeatWindow)
	})
}

func TestAMessageThatTheRelayMissedIsPushedToOlderSubscriptions(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{}})
		older := f.phone("older", chat)
		pass(time.Second)
		missed, imported := message(chat, "missed"), message(chat, "imported")
		pass(time.Second)
		newer := f.phone("newer", chat)
		for _, m := range []*messages.WakuMessage{imported, missed, missed} {
			f.Publish(&messages.Publish{PubsubTopic: shard0, Message: m, Origin: messages.Origin_ORIGIN_BACKFILL, Missed: m == missed}, func(*messages.Published, error) {})
		}
		f.publish(chat, "live")
		pass(repeatWindow)
		older.want(t, "missed", "live")
		newer.want(t, "live")
	})
}

func TestAMessagePublishedAgainDuringALongAbsenceEndsNothing(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f, m := start(t, Config{Store: &listStore{}, Limits: Limits{FilterTTL: time.Hour}}), message(chat, "twice")
		f.phone("phone", chat).hangUp(nil)
		for _, wait := range []time.Duration{time.Second, 11 * time.Minute} {
			pass(wait)
			if _, err := f.tryPublish(m); err != nil {
				t.Fatal(err)
			}
		}
		f.comeBack("phone").want(t, "twice")
		pass(repeatWindow)
	})
}
