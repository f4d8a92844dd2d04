package actors

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

var writeFixture = flag.Bool("fixture", false, "write the file of subscriptions in testdata anew")

func lasting(t testing.TB) Config {
	return Config{Store: &listStore{}, SubscriptionsFile: filepath.Join(t.TempDir(), "subscriptions")}
}

func TestSubscriptionsAndPositionsOutliveTheProcess(t *testing.T) {
	for name, stop := range map[string]func(*fixture){"shutdown": (*fixture).shutDown, "kill": (*fixture).kill} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				config := lasting(t)
				f := start(t, config)
				f.phone("live", chat)
				f.phone("away", chat).hangUp(nil)
				f.phone("leaving", chat).hangUp(nil)
				pass(time.Second)
				f.publish(chat, "1")
				pass(9 * time.Minute)
				f.phone("live", "added at the last moment")
				stop(f)

				pass(24 * time.Hour)
				f = start(t, config)
				f.publish(chat, "2")
				f.publish("added at the last moment", "3")
				pass(50 * time.Second)
				live, away := f.comeBack("live"), f.comeBack("away")
				pass(20 * time.Second)
				live.want(t, "2", "3")
				away.want(t, "1", "2")
				f.wantEnded("leaving", "expired")
			})
		})
	}
}

func TestAMessageSentAgainAfterARestartIsARepeat(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config, m := lasting(t), message(chat, "once")
		f := start(t, config)
		first := f.phone("phone", chat)
		if _, err := f.tryPublish(m); err != nil {
			t.Fatal(err)
		}
		f.shutDown()
		first.want(t, "once")
		f = start(t, config)
		second := f.comeBack("phone")
		if published, err := f.tryPublish(m); err != nil || !published.Repeat {
			t.Errorf("it got %v, %v", published, err)
		}
		pass(repeatWindow)
		second.want(t)
	})
}

func TestARestartEndsWhatItCannotKeepWhole(t *testing.T) {
	for name, c := range map[string]struct {
		before  func(*fixture)
		between func(*Config)
		reason  string
	}{
		"history was replaced":    {between: func(c *Config) { c.Store = &listStore{} }, reason: "history_gap"},
		"history cannot be read":  {between: func(c *Config) { c.Store.(*listStore).readErr = errors.New("injected fault") }, reason: "restart"},
		"its topic is not served": {between: func(c *Config) { c.Cluster.ID = 1 }, reason: "forbidden"},
		"a hook objects": {between: func(c *Config) {
			c.Hooks.Subscribe = func(string, *messages.Subscribe) error { return errors.New("no") }
		}, reason: "forbidden"},
		"it is owed a message that is not stored": {before: func(f *fixture) {
			_, _ = f.tryPublish(&messages.WakuMessage{ContentTopic: chat, Payload: []byte("x"), Timestamp: time.Now().Add(time.Hour).UnixNano()})
		}, reason: "restart"},
	} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T) {
				config := lasting(t)
				f := start(t, config)
				f.phone("phone", chat).hangUp(nil)
				f.publish("another topic", "x")
				if pass(3 * time.Second); c.before != nil {
					c.before(f)
				}
				if f.shutDown(); c.between != nil {
					c.between(&config)
				}
				start(t, config).wantEnded("phone", c.reason)
			})
		})
	}
}

func TestTheFileIsPrivateAndForgetsWhatHasEnded(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		holds := func(text string) bool {
			file, _ := os.ReadFile(config.SubscriptionsFile)
			return bytes.Contains(file, []byte(text))
		}
		f := start(t, config)
		link := f.phone("alice", "a secret", "another")
		f.phone("bob", "his topic").hangUp(nil)
		if info, err := os.Stat(config.SubscriptionsFile); err != nil || info.Mode().Perm() != 0o600 || !holds("a secret") {
			t.Fatalf("the file is %v, %v", info, err)
		}
		if err := f.Unsubscribe(t.Context(), link, &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_FILTER, ContentTopics: []string{"a secret"}}); err != nil || holds("a secret") {
			t.Errorf("a topic is kept after its unsubscribe: %v", err)
		}
		if pass(11 * time.Minute); holds("bob") || holds("his topic") || !holds("alice") {
			t.Error("a peer is kept after its TTL, or the other is not")
		}
		f.shutDown()

		config.Delivery.NoSave = true
		f = start(t, config)
		f.phone("carol", chat)
		if left, _ := filepath.Glob(config.SubscriptionsFile + "*"); len(left) > 0 || len(f.Subscribers()) != 1 {
			t.Errorf("with saving off there are %q, and %v", left, f.Subscribers())
		}
	})
}

func TestTheFileDoesNotGrowWithChurn(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		f := start(t, config)
		for range 100 {
			f.phone("phone", numbered(100, 500)...).hangUp(nil)
			pass(time.Second)
		}
		if info, err := os.Stat(config.SubscriptionsFile); err != nil || info.Size() > 2<<20 {
			t.Errorf("the file is %v, %v", info, err)
		}
		f.kill()
		start(t, config).comeBack("phone")
	})
}

func TestDamageAnywhereInTheFileCostsOnlySubscriptions(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		f := start(t, config)
		f.phone("alice", "a", "b")
		f.phone("bob", "c", "d")
		f.shutDown()
		whole, _ := os.ReadFile(config.SubscriptionsFile)
		for at := 0; at < len(whole); at += 7 {
			flipped := slices.Clone(whole)
			flipped[at] ^= 0x10
			for _, damaged := range [][]byte{flipped, whole[:at]} {
				if err := os.WriteFile(config.SubscriptionsFile, damaged, 0o600); err != nil {
					t.Fatal(err)
				}
				f = start(t, config)
				left := f.Subscribers()
				if len(left) > 1 || len(left) == 1 && len(left[0].Criteria) != 2 || !f.logged("must subscribe again") {
					t.Fatalf("damage at %d of %d left %v, and the log has %q", at, len(damaged), left, f.log.String())
				}
				f.shutDown()
			}
		}
	})
}

func TestAFileThatCannotBeWrittenIsReportedAndTriedAgain(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		dir := filepath.Join(filepath.Dir(config.SubscriptionsFile), "missing")
		config.SubscriptionsFile = filepath.Join(dir, "subscriptions")
		f := start(t, config)
		if f.phone("phone", chat); f.metric("wakurouter_subscriptions_unsaved") != 1 || !f.logged("cannot save the subscriptions") {
			t.Error("the fault is not reported")
		}
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		if pass(10 * time.Second); f.metric("wakurouter_subscriptions_unsaved") != 0 {
			t.Error("the fault is still reported")
		}
		f.kill()
		start(t, config).comeBack("phone")
	})
}

func TestSubscriptionsInFormat1AreRestored(t *testing.T) {
	const fixture = "testdata/subscriptions-format-1"
	inVirtualTime(t, func(t *testing.T) { // which always begins at the same moment
		config := lasting(t)
		f := start(t, config)
		legacy := newPhoneLink("legacy")
		for _, id := range []string{"one", "two"} {
			if err := f.Subscribe(t.Context(), legacy, &messages.Subscribe{Dialect: messages.Dialect_DIALECT_LEGACY_FILTER, Id: id, ContentTopics: []string{chat}}); err != nil {
				t.Fatal(err)
			}
		}
		f.phone("away", chat, "other").hangUp(nil)
		pass(time.Second)
		f.publish(chat, "missed")
		pass(time.Minute)
		want := f.Subscribers()
		f.shutDown()

		from, to := fixture, config.SubscriptionsFile
		if *writeFixture {
			from, to = to, from
		}
		file, err := os.ReadFile(from)
		if err = errors.Join(err, os.WriteFile(to, file, 0o600)); err != nil {
			t.Fatal(err)
		}
		f = start(t, config)
		if got := f.Subscribers(); !slices.EqualFunc(got, want, func(a, b *messages.Subscriber) bool { return proto.Equal(a, b) }) {
			t.Errorf("restored %v, want %v", got, want)
		}
		f.publish(chat, "new")
		f.comeBack("away").want(t, "missed", "new")
		f.comeBack("legacy").want(t, "new", "new")
		pass(repeatWindow)
	})
}

func TestAnUnconfirmedPushWithAnOldTimestampOutlivesTheProcess(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		f := start(t, config)
		f.phone("phone", chat).die()
		m := message(chat, "its sender's clock is slow")
		m.Timestamp -= int64(2 * time.Hour)
		if _, err := f.tryPublish(m); err != nil {
			t.Fatal(err)
		}
		pass(time.Second)
		f.kill()
		start(t, config).comeBack("phone").want(t, string(m.Payload))
		pass(repeatWindow)
	})
}

func TestAShutdownRepeatsNothingThatWasConfirmed(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		config := lasting(t)
		f := start(t, config)
		healthy := f.phone("healthy", chat)
		f.phone("dead", chat).die()
		f.publish(chat, "1")
		f.shutDown()
		healthy.want(t, "1")
		f = start(t, config)
		healthy, dead := f.comeBack("healthy"), f.comeBack("dead")
		pass(repeatWindow)
		healthy.want(t)
		dead.want(t, "1")
	})
}

func TestPeersCatchUpFromPebbleAcrossARestart(t *testing.T) {
	config, topics, sent := lasting(t), numbered(1000, 5), numbered(500, 300)
	config.Store = memoryStore(t)
	f := start(t, config)
	requests := map[string]*messages.Subscribe{
		"many topics":      {Dialect: messages.Dialect_DIALECT_FILTER, PubsubTopic: shard0, ContentTopics: topics},
		"any pubsub topic": {Dialect: messages.Dialect_DIALECT_LEGACY_FILTER, ContentTopics: topics[:len(sent)]},
	}
	for peer, request := range requests {
		link := newTestLink(peer)
		if err := f.Subscribe(t.Context(), link, request); err != nil {
			t.Fatal(err)
		}
		link.hangUp(nil)
		f.awaitEvent(messages.Event_KIND_SESSION_UNREACHABLE, peer, "")
	}
	for i, payload := range sent {
		if i == len(sent)/2 {
			f.shutDown()
			f = start(t, config)
		}
		f.publish(topics[i], payload)
	}
	for peer := range requests {
		link := newTestLink(peer)
		f.Resume(link)
		link.want(t, sent...)
	}
}
